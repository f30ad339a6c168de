//! Every setting, declared once. Code names a setting by its constant, so a mistyped name does not compile.

use Group::*;

/// Which commands a setting matters to. `--help` shows each command only its own.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Group {
    Routes,
    Accounts,
    Keys,
    Tenants,
    Destinations,
    Listen,
    Limits,
    Admin,
    Nats,
    Stores,
    Daemon,
    Alerts,
    Stripe,
    Lookups,
    Reconcile,
    DataDir,
    OwnServer,
    Laptop,
}

/// A setting that is both a variable and a flag.
#[derive(Clone, Copy)]
pub struct Setting {
    pub name: &'static str,
    /// What `--help` calls its value.
    pub value: &'static str,
    pub default: Option<&'static str>,
    pub group: Group,
    pub help: &'static str,
}

/// A variable that has no flag. Its `_FILE` form is an ordinary setting.
#[derive(Clone, Copy)]
pub struct Secret {
    pub name: &'static str,
    pub file: Setting,
}

impl Setting {
    const fn new(
        name: &'static str,
        value: &'static str,
        default: &'static str,
        group: Group,
        help: &'static str,
    ) -> Self {
        Self { name, value, default: if default.is_empty() { None } else { Some(default) }, group, help }
    }
}

/// A line is `NAME: Setting(value, default, group, help);` or `NAME: Secret(group, help of its file form);`.
macro_rules! declare {
    ($($name:ident: $kind:ident($($field:expr),*);)*) => {
        $(pub const $name: $kind = declare!(@value $name $kind $($field),*);)*
        /// Those that have a flag, in the order of `--help`.
        pub const FLAGS: &[Setting] = &[$(declare!(@flag $name $kind)),*];
    };
    (@value $name:ident Setting $($field:expr),*) => { Setting::new(stringify!($name), $($field),*) };
    (@value $name:ident Secret $($field:expr),*) => {
        Secret { name: stringify!($name), file: Setting::new(concat!(stringify!($name), "_FILE"), "FILE", "", $($field),*) }
    };
    (@flag $name:ident Setting) => { $name };
    (@flag $name:ident Secret) => { $name.file };
}

/// The few that most routers need. They are declared first, and have a heading of their own in `--help`.
pub const MAIN: &[Setting] = FLAGS.split_at(10).0;

declare! {
    STRIPE_WEBHOOK_SECRET: Secret(Listen, "Holds the signing secret, in place of STRIPE_WEBHOOK_SECRET");
    ROUTES_FILE: Setting("FILE", "routes.yml", Routes, "The routes");
    DESTINATIONS_DIR: Setting("DIR", "", Destinations, "Where to deliver: one YAML file a destination");
    WITH_NATS: Setting("BOOL", "false", Nats, "serve runs its own nats-server in DATA_DIR, and commands use that one");
    DATA_DIR: Setting("DIR", ".stripe-router", DataDir, "Where WITH_NATS and dev keep their NATS data");
    NATS_URL: Setting("URLS", "", Nats, "NATS servers, comma-separated (nats://127.0.0.1:4222)");
    ADMIN_TOKEN: Secret(Admin, "Holds the console's token, in place of ADMIN_TOKEN");
    STRIPE_API_KEY: Secret(Stripe, "Holds the API keys, in place of STRIPE_API_KEY");
    STRIPE_ENDPOINT: Setting("IDS", "", Stripe, "The we_… or ed_… ids of the default account's endpoints, comma-separated");
    ALERT_URL: Secret(Alerts, "Holds the URL to which alerts are posted, in place of ALERT_URL");

    ROUTES_YAML: Setting("YAML", "", Routes, "The routes themselves, in place of ROUTES_FILE");
    ACCOUNTS_DIR: Setting("DIR", "", Accounts, "More Stripe accounts: one file each, one signing secret a line");
    SECRETS_KEY: Secret(Keys, "Holds the keys that encrypt secrets, in place of SECRETS_KEY");
    ACCOUNT_MAX_BYTES: Setting("SIZE", "", Tenants, "What one named account may hold in NATS; past it, it gets 429");
    DESTINATIONS_YAML: Setting("YAML", "", Destinations, "A map from name to destination, in place of DESTINATIONS_DIR");
    LISTEN_ADDR: Setting("ADDR", "", Listen, "The public listener (0.0.0.0:8080; for dev, 127.0.0.1:8080)");
    PORT: Setting("PORT", "8080", Listen, "The public listener's port, unless LISTEN_ADDR is set");
    ADMIN_ADDR: Setting("ADDR", "127.0.0.1:8081", Admin, "Metrics and console, or `off`");
    API_TOKEN: Secret(Admin, "Holds the token of the accounts API, in place of API_TOKEN");
    NATS_URL_FILE: Setting("FILE", "", Nats, "Holds NATS_URL, for one with a password");
    NATS_CREDS: Setting("FILE", "", Nats, "A NATS .creds file");
    NATS_CREDS_FILE: Setting("FILE", "", Nats, "The same as NATS_CREDS");
    NATS_NKEY: Secret(Nats, "Holds a NATS user's nkey seed, in place of NATS_NKEY");
    NATS_CA_FILE: Setting("FILE", "", Nats, "The CA that signed the NATS server's certificate");
    NATS_CERT_FILE: Setting("FILE", "", Nats, "A client certificate for NATS");
    NATS_KEY_FILE: Setting("FILE", "", Nats, "The client certificate's key");
    NATS_TLS_FIRST: Setting("BOOL", "false", Nats, "Start TLS before the server's greeting, for handshake_first");
    NATS_DOMAIN: Setting("NAME", "", Nats, "The JetStream domain, when connecting through a leaf node");
    NATS_INBOX_PREFIX: Setting("SUBJECT", "", Nats, "Where this user may get answers (_INBOX)");
    NATS_STREAM: Setting("NAME", "", Nats, "Publish into this stream, which someone else owns");
    NATS_NAMESPACE: Setting("NAME", "stripe-router", Nats, "Prefixes our streams, consumers and internal subjects");
    NATS_REPLICAS: Setting("N", "", Stores, "Replicas of the streams that the router creates (1)");
    STREAM_MAX_BYTES: Setting("SIZE", "", Stores, "Size limit of the router's own stream");
    PARK_FOR: Setting("DURATION", "30d", Stores, "How long unroutable events are kept; 0 drops them");
    PARK_MAX_BYTES: Setting("SIZE", "", Stores, "Size limit of the parked events (1GiB)");
    REMEMBER_FOR: Setting("DURATION", "30d", Stores, "How long the ledger keeps each event's record; 0 keeps none");
    FOLLOW_WAIT: Setting("DURATION", "60s", Stores, "How long an event waits for its owner before `untagged` routes get it");
    MAX_BODY_BYTES: Setting("SIZE", "1MiB", Limits, "The largest event");
    MAX_BUFFERED_BYTES: Setting("SIZE", "", Limits, "All request bodies in memory together (64MiB)");
    MAX_CONNECTIONS: Setting("N", "1024", Limits, "Open connections to the public listener");
    HEADER_TIMEOUT: Setting("DURATION", "10s", Limits, "Time to send a request's headers, and to stay idle");
    CHECKOUT_WAIT: Setting("DURATION", "8s", Listen, "Longest wait for the handlers before checkout.session.completed is answered; 0 is off");
    BODY_TIMEOUT: Setting("DURATION", "10s", Limits, "Time to send a request's body");
    SHUTDOWN_TIMEOUT: Setting("DURATION", "10s", Daemon, "Time to finish work in flight after SIGTERM");
    LOG_FORMAT: Setting("FORMAT", "", Daemon, "text or json (text on a terminal)");
    RUST_LOG: Setting("FILTER", "", Daemon, "What to log (info)");
    ALERT_EMAIL: Setting("ADDRESSES", "", Alerts, "Who gets alerts by mail, comma-separated");
    ALERT_FROM: Setting("ADDRESS", "", Alerts, "The sender of that mail (the first of ALERT_EMAIL)");
    SMTP_URL: Secret(Alerts, "Holds the mail server's URL, in place of SMTP_URL");
    ALERT_AFTER: Setting("DURATION", "5m", Alerts, "How long a problem must last before an alert is sent");
    HEARTBEAT_URL: Secret(Alerts, "Holds the URL that a healthy router fetches each minute, in place of HEARTBEAT_URL");
    CONSOLE_URL: Setting("URL", "", Alerts, "Where people reach the console, for links in alerts");
    STRIPE_API_BASE: Setting("URL", "https://api.stripe.com", Stripe, "Stripe's API");
    STRIPE_API_RATE: Setting("N", "5", Stripe, "Requests a second to Stripe's API, for each account");
    STRIPE_LOOKUPS: Setting("BOOL", "", Lookups, "Ask Stripe for an owner that events have not shown (on with a key)");
    HAND_OVER: Setting("WHEN", "after-lookup", Routes, "after-wait lets `untagged` routes get an event that Stripe cannot be asked about");
    LOOKUP_AFTER: Setting("DURATION", "10s", Lookups, "How long to wait for the linking event before asking");
    RECONCILE_EVERY: Setting("DURATION", "15m", Reconcile, "How often to compare Stripe's event list with the ledger, given a key and an endpoint; or `off`");
    RECONCILE_LAG: Setting("DURATION", "5m", Reconcile, "How long reconciling leaves new events to the webhook");
    NATS_SERVER: Setting("FILE", "nats-server", OwnServer, "The nats-server program that WITH_NATS and dev start");
    LISTEN_TOKEN: Secret(Laptop, "Holds the destination's token, in place of LISTEN_TOKEN");
    JS_KEY: Secret(OwnServer, "Holds the key that encrypts the store in DATA_DIR, in place of JS_KEY");
}
