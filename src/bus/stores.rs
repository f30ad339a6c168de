//! The streams that the router keeps for itself, and how long each keeps its records.
//!
//! A record's subject is `NAMESPACE._internal.STORE.KEY`. Each part of a key is a [token](super::nats::names::token).
//! `ACCOUNT` is an account's id. The keys and the fields of each record's struct are a stored format.
//!
//! | Store | Key | Record |
//! |---|---|---|
//! | `ledger` | `EVENT.ACCOUNT` | The event's `Entry`. |
//! | | `mentions.ACCOUNT.OBJECT.EVENT` | Empty. A discarded event named that object. |
//! | | `scan.cursor.STREAM` | A `Cursor`. |
//! | `parked` | `ACCOUNT.EVENT`, with `.VERSION` where routes have `api_version` | The body, with the headers of `ParkedEvent`. |
//! | `dead`, `redo` | `DESTINATION.ACCOUNT.EVENT` | The body, with the headers of `DeadLetter`. |
//! | `deliveries` | `ACCOUNT.OBJECT.EVENT.DESTINATION` | A `DeliveryRecord`. |
//! | `owners` | `ACCOUNT.CONNECT.MODE.OBJECT`, or `uptime` | A `Node`, or a `Heartbeat`. |
//! | `jobs` | `review` | A `Job`. |
//! | `accounts` | `NAME` | An `AccountRecord`. |
//! | `state` | A word for its kind comes first. | Each file that uses `State` has the keys of its own records. |
//!
//! NATS keeps one message for each key. If it is killed, a replaced message can come back once its successor has been
//! deleted. So `accounts`, `ledger`, `deliveries` and the pauses only ever replace, unless their account is erased, and
//! what `parked` and `dead` hold counts only as far as the event's records say.

use std::sync::Arc;
use std::time::Duration;

use super::nats::api::Api;
use super::nats::error::BusError;
use super::nats::headers::Format;
use super::nats::store::{Keeps, Role, Spec, Store};
use super::nats::stream_info::StreamInfo;
use crate::clock::DAY;
use crate::config::nats::NatsSettings;

#[derive(Clone)]
pub struct Stores {
    pub(super) ledger: Arc<Store>,
    pub(super) parked: Arc<Store>,
    pub(super) state: Arc<Store>,
    pub(super) deliveries: Arc<Store>,
    pub(super) dead: Arc<Store>,
    pub(super) redo: Arc<Store>,
    pub(super) owners: Arc<Store>,
    pub(super) jobs: Arc<Store>,
    pub(super) accounts: Arc<Store>,
    /// Only format 1 has it.
    pub(super) verdicts: Arc<Store>,
}

impl Stores {
    pub(super) fn new(api: &Api, settings: &NatsSettings, role: Role) -> Self {
        // The last number is a share of the storage. Routed events get 40.
        let store = |kind, keeps, format, share| {
            Arc::new(Store::new(api.clone(), settings, role, Spec { kind, keeps, format, share }))
        };
        Self {
            ledger: store("ledger", Keeps::Latest(settings.ledger_age()), Format::Two, 10),
            parked: store("parked", Keeps::Bounded(settings.park_for, settings.park_max_bytes), Format::One, 10),
            state: store("state", Keeps::Latest(60 * DAY), Format::One, 5),
            // Longer than a month, so that a renewal finds its subscription's last event.
            deliveries: store("deliveries", Keeps::Latest(35 * DAY), Format::One, 5),
            dead: store("dead", Keeps::Latest(30 * DAY), Format::One, 10),
            redo: store("redo", Keeps::Queue, Format::One, 5),
            // 18 months, and the week by which a refresh may lag.
            owners: store("owners", Keeps::Latest(560 * DAY), Format::Two, 10),
            jobs: store("jobs", Keeps::Queue, Format::Two, 2),
            accounts: store("accounts", Keeps::Latest(Duration::ZERO), Format::One, 2),
            verdicts: store("verdicts", Keeps::Latest(settings.park_for), Format::One, 2),
        }
    }

    /// Takes the bodies that have left the parked events and the dead letters out of NATS's files too.
    pub async fn drop_deleted_bodies(&self) -> Result<(), BusError> {
        let parked = self.parked.rewrite().await;
        self.dead.rewrite().await.and(parked)
    }

    /// Those that exist so far.
    pub async fn existing(&self) -> Result<Vec<StreamInfo>, BusError> {
        let Self { ledger, parked, state, deliveries, dead, redo, owners, jobs, accounts, .. } = self;
        let mut found = Vec::new();
        for store in [ledger, parked, state, deliveries, dead, redo, owners, jobs, accounts] {
            found.extend(store.api.stream(&store.name).await?);
        }
        Ok(found)
    }
}
