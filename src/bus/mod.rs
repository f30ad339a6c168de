//! All that knows JetStream: the streams of routed events, and our own stores.

mod acked;
mod api;
pub mod backlog;
mod connect;
pub mod consumer;
pub mod controls;
mod error;
pub mod headers;
mod health;
mod home;
pub mod jobs;
pub mod ledger;
pub mod letters;
pub mod names;
mod notices;
pub mod owners;
pub mod parked;
pub mod pull;
pub mod repeat;
mod role;
pub mod scan;
pub mod state;
mod store;
mod stream_info;
mod streams;
pub mod versioned;

use std::sync::Arc;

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
    pub settings: NatsSettings,
    pub streams: streams::Streams,
    pub consumers: consumer::Consumers,
    pub parked: parked::Parked,
    pub letters: letters::Letters,
    pub state: state::State,
    pub jobs: jobs::Jobs,
    pub owners: owners::Owners,
    pub ledger: ledger::Ledger,
}

impl Bus {
    /// Returns at once. The connection is made, and made again, in the background.
    pub async fn open(settings: NatsSettings, role: Role) -> anyhow::Result<Arc<Self>> {
        let api = connect::connect(&settings).await?;
        let store = |kind: &str, spec: Spec| Store::new(api.clone(), &settings, role, kind, spec);
        let state = state::State::new(store("state", Spec::Latest(60 * DAY)));
        Ok(Arc::new(Self {
            streams: streams::Streams::new(api.clone(), &settings, role),
            consumers: consumer::Consumers(api.clone()),
            health: ArcSwap::from_pointee(Err("starting".into())),
            parked: parked::Parked(store("parked", Spec::Bounded(settings.park_for, settings.park_max_bytes))),
            letters: letters::Letters {
                dead: store("dead", Spec::Latest(30 * DAY)),
                redo: store("redo", Spec::Queue),
                state: state.clone(),
            },
            jobs: jobs::Jobs(store("jobs", Spec::Queue).in_format(Format::Two)),
            // 18 months, and the week by which a refresh may lag.
            owners: owners::Owners(store("owners", Spec::Latest(560 * DAY)).in_format(Format::Two)),
            ledger: ledger::Ledger::new(
                store("ledger", Spec::Latest(settings.ledger_age())).in_format(Format::Two),
                store("verdicts", Spec::Latest(settings.park_for)),
                !settings.remember_for.is_zero(),
            ),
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
