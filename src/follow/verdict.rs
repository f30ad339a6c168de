//! The one answer to whose an untagged event is. It is stored before anything is published, and is final.

use serde::{Deserialize, Serialize};

use crate::bus::names::event_key;
use crate::bus::{Bus, BusError};
use crate::routing::Tags;

#[derive(Clone, Serialize, Deserialize)]
pub struct Verdict {
    pub subjects: Vec<String>,
    /// Those of `subjects` whose routes take several accounts.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub shared: Vec<String>,
    pub inherited: Tags,
    /// Given to `untagged` routes after its wait.
    pub handed_over: bool,
}

impl Verdict {
    pub async fn find(bus: &Bus, account: &str, id: &str) -> Result<Option<Self>, BusError> {
        Ok(bus.verdicts.get_json(&event_key(account, id)).await?.map(|(_, verdict)| verdict))
    }

    /// Returns this verdict, or the one that another router or an earlier try stored first.
    pub async fn claim(self, bus: &Bus, account: &str, id: &str) -> Result<Self, BusError> {
        loop {
            if bus.verdicts.swap_json(&event_key(account, id), 0, &self).await?.is_some() {
                return Ok(self);
            }
            if let Some(earlier) = Self::find(bus, account, id).await? {
                return Ok(earlier);
            }
        }
    }
}
