//! Which process delivers to each destination. Two records serve them all, so an idle destination costs no request.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::bus::nats::error::BusError;
use crate::bus::records::state::State;

/// How often each delivering process counts its heartbeat up.
pub const BEAT: Duration = Duration::from_secs(1);
const MEMBERS: &str = "members";
const LEASES: &str = "leases";

/// Each delivering process's heartbeat, by the id that it chose when it joined.
pub type Members = BTreeMap<String, u64>;

/// By destination.
pub type Leases = BTreeMap<String, Lease>;

#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lease {
    /// It holds the lease for as long as it is a member.
    pub owner: Option<String>,
    /// What the name means, and to which processes. They should all agree. The first is the owner's.
    pub offers: Vec<(Meaning, BTreeSet<String>)>,
}

/// It is empty for a file that has never been valid.
#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Meaning {
    pub subjects: Vec<String>,
    /// The URL's scheme, host and port.
    pub origin: String,
    /// A short hash of the URL's path, which may hold a secret.
    pub path: String,
}

impl Meaning {
    pub fn is_valid(&self) -> bool {
        !self.subjects.is_empty()
    }
}

impl Lease {
    pub fn processes(&self) -> impl Iterator<Item = &String> {
        self.offers.iter().flat_map(|(_, processes)| processes)
    }
}

/// A record as it was last read or written, with its version. It is 0 for none.
pub type Known<T> = (u64, T);

impl State {
    pub async fn members(&self) -> Result<Known<Members>, BusError> {
        Ok(self.store.get_json(MEMBERS).await?.unwrap_or_default())
    }

    pub async fn swap_members(&self, version: u64, members: &Members) -> Result<Option<u64>, BusError> {
        self.store.swap_json(MEMBERS, version, members).await
    }

    pub async fn leases(&self) -> Result<Known<Leases>, BusError> {
        Ok(self.store.get_json(LEASES).await?.unwrap_or_default())
    }

    /// The record can be large and rarely changes, so it is sent only if it has.
    pub async fn refresh_leases(&self, known: &mut Known<Leases>) -> Result<(), BusError> {
        if let Some(record) = self.store.next(LEASES, known.0 + 1).await? {
            *known = (record.seq, serde_json::from_slice(&record.body)?);
        }
        Ok(())
    }

    pub async fn swap_leases(&self, version: u64, leases: &Leases) -> Result<Option<u64>, BusError> {
        self.store.swap_json(LEASES, version, leases).await
    }
}
