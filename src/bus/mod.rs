//! All that knows JetStream: the streams of routed events, and our own stores.

mod api;
mod connect;
pub mod consumer;
mod error;
pub mod headers;
mod health;
pub mod jobs;
pub mod letters;
pub mod names;
pub mod parked;
pub mod pull;
pub mod scan;
pub mod state;
pub mod store;
mod stream_info;
mod streams;

use std::sync::Arc;
use std::time::Duration;

pub use api::{Api, Record};
pub use error::BusError;
pub use stream_info::StreamInfo;

use crate::config::nats::NatsSettings;
use store::{Spec, Store};

const DAY: Duration = Duration::from_secs(86_400);

/// Only a router brings existing streams in line with its settings. A command run from another shell, with
/// other settings, must not shorten what is kept.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Router,
    Guest,
}

pub struct Bus {
    pub api: Api,
    pub settings: NatsSettings,
    pub streams: streams::Streams,
    pub health: health::Health,
    pub parked: parked::Parked,
    pub letters: letters::Letters,
    pub state: state::State,
    pub jobs: jobs::Jobs,
    pub owners: Store,
    pub verdicts: Store,
}

impl Bus {
    /// Returns at once. The connection is made, and made again, in the background.
    pub async fn open(settings: NatsSettings, role: Role) -> anyhow::Result<Arc<Self>> {
        let api = connect::connect(&settings).await?;
        let store = |kind: &str, spec: Spec| Store::new(api.clone(), &settings, role, kind, spec);
        let state = state::State(Arc::new(store("state", Spec::Latest(60 * DAY))));
        Ok(Arc::new(Self {
            streams: streams::Streams::new(api.clone(), &settings, role),
            health: health::Health::default(),
            parked: parked::Parked(store("parked", Spec::Bounded(settings.park_for, settings.park_max_bytes))),
            letters: letters::Letters {
                dead: store("dead", Spec::Latest(30 * DAY)),
                redo: store("redo", Spec::Queue),
                state: state.clone(),
            },
            jobs: jobs::Jobs(store("jobs", Spec::Queue)),
            // 18 months, and the week by which a refresh may lag.
            owners: store("owners", Spec::Latest(560 * DAY)),
            verdicts: store("verdicts", Spec::Latest(settings.park_for)),
            state,
            api,
            settings,
        }))
    }
}
