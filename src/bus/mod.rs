//! All that knows JetStream: the streams of routed events, and our own stores.

pub mod account_record;
mod account_store;
mod acked;
pub mod activity;
mod amounts;
mod api;
pub mod backlog;
mod broken;
pub mod bytes_by_account;
mod capacity;
mod connect;
pub mod consumer;
pub mod controls;
pub mod deliveries;
pub mod erase;
mod error;
mod eviction;
mod floors;
mod forget;
pub mod headers;
mod health;
mod home;
pub mod index;
mod inspect;
pub mod jobs;
mod known_accounts;
pub mod last_seen;
pub mod leases;
pub mod ledger;
pub mod letters;
mod limits;
mod locate;
pub mod lookups;
pub mod migrate_deliveries;
pub mod mixed_versions;
mod modes;
pub mod names;
mod notices;
mod own_stream;
pub mod owners;
pub mod parked;
mod permissions;
mod problem_records;
pub mod pull;
pub mod quota;
pub mod reconciled;
mod refused_size;
pub mod registry;
pub mod relay;
mod renaming;
pub mod repeat;
mod rhythm;
mod role;
pub mod scan;
pub mod state;
mod store;
mod streak;
mod stream_info;
mod streams;
mod unanswered;
mod undelivered;
pub mod usage;
pub mod version;
pub mod versioned;

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;

pub use api::Record;
pub use error::BusError;
pub use role::Role;
pub use stream_info::StreamInfo;

use crate::clock::DAY;
use crate::config::nats::NatsSettings;
use api::Api;
use headers::Format;
use store::{Spec, Store};

pub struct Bus {
    api: Api,
    /// The result of the last health check.
    health: ArcSwap<Result<(), String>>,
    /// Why NATS refuses to hand out the jobs of `follow`, while it does.
    jobs_refused: ArcSwap<Option<String>>,
    server_limit: tokio::sync::Mutex<capacity::ServerLimit>,
    modes: modes::Modes,
    pub settings: NatsSettings,
    pub accounts: registry::Registry,
    pub last_seen: last_seen::LastSeen,
    pub usage: usage::Usage,
    pub streams: streams::Streams,
    pub consumers: consumer::Consumers,
    pub parked: parked::Parked,
    pub letters: letters::Letters,
    pub deliveries: deliveries::Deliveries,
    pub state: state::State,
    pub jobs: jobs::Jobs,
    pub owners: owners::Owners,
    pub ledger: ledger::Ledger,
    pub relay: relay::Relay,
}

impl Bus {
    /// Returns at once. The connection is made, and made again, in the background.
    pub async fn open(mut settings: NatsSettings, role: Role) -> anyhow::Result<Arc<Self>> {
        settings.find_own_server()?;
        let api = connect::connect(&settings).await?;
        let store = |kind: &str, spec: Spec| Store::new(api.clone(), &settings, role, kind, spec);
        let state = state::State::new(store("state", Spec::Latest(60 * DAY)));
        Ok(Arc::new(Self {
            accounts: registry::Registry::new(
                account_store::AccountStore(store("accounts", Spec::Latest(Duration::ZERO))),
                settings.accounts.clone(),
                role,
            ),
            last_seen: last_seen::LastSeen::new(state.clone()),
            usage: usage::Usage::new(settings.accounts.max_bytes),
            streams: streams::Streams::new(api.clone(), &settings, role, state.store.clone()),
            consumers: consumer::Consumers(api.clone()),
            server_limit: tokio::sync::Mutex::default(),
            modes: modes::Modes::new(role),
            jobs_refused: ArcSwap::default(),
            health: ArcSwap::from_pointee(Err("starting".into())),
            parked: parked::Parked(store("parked", Spec::Bounded(settings.park_for, settings.park_max_bytes))),
            letters: letters::Letters {
                dead: store("dead", Spec::Latest(30 * DAY)),
                redo: store("redo", Spec::Queue),
                state: state.clone(),
            },
            // Longer than a month, so that a renewal finds its subscription's last event.
            deliveries: deliveries::Deliveries(store("deliveries", Spec::Latest(35 * DAY))),
            jobs: jobs::Jobs(store("jobs", Spec::Queue).in_format(Format::Two)),
            // 18 months, and the week by which a refresh may lag.
            owners: owners::Owners(store("owners", Spec::Latest(560 * DAY)).in_format(Format::Two)),
            ledger: ledger::Ledger {
                store: store("ledger", Spec::Latest(settings.ledger_age())).in_format(Format::Two),
                verdicts: store("verdicts", Spec::Latest(settings.park_for)),
            },
            relay: relay::Relay::new(api.clone(), &settings.namespace),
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
