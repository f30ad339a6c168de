//! All that knows JetStream: the streams of routed events, and our own stores.

pub mod accounts;
pub mod delivery;
mod health;
pub mod nats;
pub mod quota;
pub mod records;
mod stores;
pub mod streams;

use std::sync::Arc;

pub use nats::api::Record;
pub use nats::error::BusError;
pub use nats::store::Role;
pub use nats::stream_info::StreamInfo;

use crate::config::nats::NatsSettings;
use accounts::last_seen::LastSeen;
use accounts::registry::Registry;
use accounts::store::AccountStore;
use delivery::backlog::Backlogs;
use delivery::letters::Letters;
use delivery::migration::Migrator;
use delivery::records::Deliveries;
use delivery::relay::Relay;
use health::Health;
use nats::api::Api;
use nats::consumer::Consumers;
use quota::capacity::Capacity;
use quota::usage::Usage;
use records::jobs::Jobs;
use records::ledger::Ledger;
use records::lookups::Lookups;
use records::owners::Owners;
use records::parked::Parked;
use records::state::State;
use stores::Stores;
use streams::Streams;
use streams::modes::Modes;

/// The parts, on one connection. Each holds what it uses, and none knows this whole.
pub struct Bus {
    pub settings: NatsSettings,
    pub nats: Api,
    pub health: Health,
    pub stores: Stores,
    pub consumers: Consumers,
    pub streams: Arc<Streams>,
    pub modes: Modes,
    pub ledger: Ledger,
    pub parked: Parked,
    pub owners: Owners,
    pub jobs: Jobs,
    pub lookups: Lookups,
    pub state: State,
    pub deliveries: Deliveries,
    pub letters: Letters,
    pub backlogs: Backlogs,
    pub migrator: Migrator,
    pub relay: Relay,
    pub accounts: Arc<Registry>,
    pub last_seen: LastSeen,
    pub usage: Usage,
}

impl Bus {
    /// Returns at once. The connection is made, and made again, in the background.
    pub async fn open(mut settings: NatsSettings, role: Role) -> anyhow::Result<Arc<Self>> {
        settings.find_own_server()?;
        let api = nats::connect::connect(&settings).await?;
        let stores = Stores::new(&api, &settings, role);
        let state = State::new(stores.state.clone());
        let streams = Arc::new(Streams::new(api.clone(), &settings, role, stores.state.clone()));
        let accounts = Arc::new(Registry::new(AccountStore(stores.accounts.clone()), settings.accounts.clone(), role));
        let parked = Parked(stores.parked.clone());
        let letters = Letters { dead: stores.dead.clone(), redo: stores.redo.clone(), state: state.clone() };
        let deliveries = Deliveries(stores.deliveries.clone());
        let consumers = Consumers(api.clone());
        let capacity = Capacity::new(settings.clone(), stores.state.clone());
        Ok(Arc::new(Self {
            health: Health::new(streams.clone(), stores.clone()),
            modes: Modes::new(streams.clone(), stores.state.clone()),
            ledger: Ledger { store: stores.ledger.clone(), verdicts: stores.verdicts.clone() },
            owners: Owners(stores.owners.clone()),
            jobs: Jobs(stores.jobs.clone()),
            lookups: Lookups { store: stores.state.clone(), parked: parked.clone(), accounts: accounts.clone() },
            backlogs: Backlogs {
                streams: streams.clone(),
                consumers: consumers.clone(),
                letters: letters.clone(),
                state: state.clone(),
            },
            migrator: Migrator {
                streams: streams.clone(),
                consumers: consumers.clone(),
                letters: letters.clone(),
                deliveries: deliveries.clone(),
                state: state.clone(),
            },
            relay: Relay::new(api.clone(), &settings.namespace),
            last_seen: LastSeen::new(stores.state.clone(), accounts.clone()),
            usage: Usage::new(streams.clone(), stores.clone(), capacity),
            nats: api,
            settings,
            stores,
            consumers,
            streams,
            parked,
            state,
            deliveries,
            letters,
            accounts,
        }))
    }

    /// Waits until the first attempts to connect have had their chance.
    pub async fn first_contact(&self) -> Result<(), BusError> {
        self.nats.first_contact(self.settings.servers.len()).await
    }
}
