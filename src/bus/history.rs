//! What became of an event's letters: each replay and resend to one destination, and each discard. The letters
//! themselves are gone by then.

use serde::{Deserialize, Serialize};

use super::error::BusError;
use super::names::event_key;
use super::state::State;
use crate::clock::Time;

/// The latest are kept.
const MAX_EPISODES: usize = 50;

#[derive(Clone, Serialize, Deserialize)]
pub struct Episode {
    pub time: Time,
    pub destination: String,
    pub action: Action,
    /// False for a letter that became a dead letter, or was discarded.
    pub delivered: bool,
    pub attempts: u32,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Action {
    /// Of a dead letter.
    Replay,
    Resend,
    Discard,
}

fn key(account: &str, id: &str) -> String {
    format!("history.{}", event_key(account, id))
}

impl State {
    /// Oldest first.
    pub async fn history(&self, account: &str, id: &str) -> Result<Vec<Episode>, BusError> {
        Ok(self.store.get_json(&key(account, id)).await?.map(|(_, episodes)| episodes).unwrap_or_default())
    }

    pub async fn add_episode(&self, account: &str, id: &str, episode: Episode) -> Result<(), BusError> {
        // Most events have none yet, and the compare-and-set tells if one does.
        let (key, mut version, mut episodes) = (key(account, id), 0, Vec::new());
        loop {
            episodes.push(episode.clone());
            let latest = &episodes[episodes.len().saturating_sub(MAX_EPISODES)..];
            if self.store.swap_json(&key, version, &latest).await?.is_some() {
                return Ok(());
            }
            (version, episodes) = self.store.get_json(&key).await?.unwrap_or_default();
        }
    }
}
