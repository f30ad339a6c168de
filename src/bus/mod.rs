//! All that knows JetStream: the streams of routed events, and our own stores.

pub mod accounts;
pub mod delivery;
mod health;
mod inspect;
pub mod nats;
pub mod quota;
pub mod records;
pub mod streams;

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;

pub use nats::api::Record;
pub use nats::error::BusError;
pub use nats::role::Role;
pub use nats::stream_info::StreamInfo;

use crate::clock::DAY;
use crate::config::nats::NatsSettings;
use nats::api::Api;
use nats::headers::Format;
use nats::store::{Spec, Store};

pub struct Bus {
    api: Api,
    /// The result of the last health check.
    health: ArcSwap<Result<(), String>>,
    /// Why NATS refuses to hand out the jobs of `follow`, while it does.
    jobs_refused: ArcSwap<Option<String>>,
    server_limit: tokio::sync::Mutex<quota::capacity::ServerLimit>,
    modes: streams::modes::Modes,
    pub settings: NatsSettings,
    pub accounts: accounts::registry::Registry,
    pub last_seen: accounts::last_seen::LastSeen,
    pub usage: quota::usage::Usage,
    pub streams: streams::Streams,
    pub consumers: nats::consumer::Consumers,
    pub parked: records::parked::Parked,
    pub letters: delivery::letters::Letters,
    pub deliveries: delivery::records::Deliveries,
    pub state: records::state::State,
    pub jobs: records::jobs::Jobs,
    pub owners: records::owners::Owners,
    pub ledger: records::ledger::Ledger,
    pub relay: delivery::relay::Relay,
}

impl Bus {
    /// Returns at once. The connection is made, and made again, in the background.
    pub async fn open(mut settings: NatsSettings, role: Role) -> anyhow::Result<Arc<Self>> {
        settings.find_own_server()?;
        let api = nats::connect::connect(&settings).await?;
        let store = |kind: &str, spec: Spec| Store::new(api.clone(), &settings, role, kind, spec);
        let state = records::state::State::new(store("state", Spec::Latest(60 * DAY)));
        Ok(Arc::new(Self {
            accounts: accounts::registry::Registry::new(
                accounts::store::AccountStore(store("accounts", Spec::Latest(Duration::ZERO))),
                settings.accounts.clone(),
                role,
            ),
            last_seen: accounts::last_seen::LastSeen::new(state.clone()),
            usage: quota::usage::Usage::new(settings.accounts.max_bytes),
            streams: streams::Streams::new(api.clone(), &settings, role, state.store.clone()),
            consumers: nats::consumer::Consumers(api.clone()),
            server_limit: tokio::sync::Mutex::default(),
            modes: streams::modes::Modes::new(role),
            jobs_refused: ArcSwap::default(),
            health: ArcSwap::from_pointee(Err("starting".into())),
            parked: records::parked::Parked(store("parked", Spec::Bounded(settings.park_for, settings.park_max_bytes))),
            letters: delivery::letters::Letters {
                dead: store("dead", Spec::Latest(30 * DAY)),
                redo: store("redo", Spec::Queue),
                state: state.clone(),
            },
            // Longer than a month, so that a renewal finds its subscription's last event.
            deliveries: delivery::records::Deliveries(store("deliveries", Spec::Latest(35 * DAY))),
            jobs: records::jobs::Jobs(store("jobs", Spec::Queue).in_format(Format::Two)),
            // 18 months, and the week by which a refresh may lag.
            owners: records::owners::Owners(store("owners", Spec::Latest(560 * DAY)).in_format(Format::Two)),
            ledger: records::ledger::Ledger {
                store: store("ledger", Spec::Latest(settings.ledger_age())).in_format(Format::Two),
                verdicts: store("verdicts", Spec::Latest(settings.park_for)),
            },
            relay: delivery::relay::Relay::new(api.clone(), &settings.namespace),
            state,
            api,
            settings,
        }))
    }

    /// Why there is no connection just now, if there is none.
    pub fn connected(&self) -> Result<(), BusError> {
        self.api.connected()
    }

    /// Returns once there is no connection.
    pub async fn disconnected(&self) {
        self.api.disconnected().await;
    }

    /// Waits until the first attempts to connect have had their chance.
    pub async fn first_contact(&self) -> Result<(), BusError> {
        self.api.first_contact(self.settings.servers.len()).await
    }

    /// Sends what is queued, such as acknowledgements, before the process ends.
    pub async fn flush(&self) {
        self.api.flush().await;
    }
}
