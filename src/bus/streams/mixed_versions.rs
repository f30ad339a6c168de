//! The subjects that lately got events which Stripe sent in two API versions, and whose routes chose neither.

use std::fmt;
use std::time::Duration;

use futures_util::TryStreamExt;
use serde::{Deserialize, Serialize};

use crate::bus::nats::error::BusError;
use crate::bus::nats::names::token;
use crate::bus::records::state::State;
use crate::clock::Time;
use crate::routing::Table;
use crate::stripe::account_id::name_in;
use crate::text::clip;

const NOTED_EVERY: Duration = Duration::from_secs(60);
/// For this long after the last such event, it counts as going on.
const CURRENT_FOR: Duration = Duration::from_secs(3600);
const MAX_SHOWN: usize = 20;

#[derive(Serialize, Deserialize)]
pub struct MixedVersions {
    pub account: String,
    pub subject: String,
    pub versions: [String; 2],
    pub since: Time,
    pub last: Time,
}

/// The cause, and the remedy.
impl fmt::Display for MixedVersions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { account, subject, versions: [one, other], .. } = self;
        write!(
            f,
            "Stripe sends the events of {} in the API versions {one} and {other}, and {subject} gets whichever comes first: \
             give its route an `api_version`",
            name_in(account)
        )
    }
}

impl State {
    pub async fn note_mixed_versions(
        &self,
        account: &str,
        subject: &str,
        mut versions: [&str; 2],
    ) -> Result<(), BusError> {
        let key = format!("stripe.{}.versions.{}", token(account), token(subject));
        let earlier: Option<MixedVersions> = self.store.value(&key).await?;
        let earlier = earlier.filter(|earlier| earlier.last.elapsed() < CURRENT_FOR);
        if earlier.as_ref().is_some_and(|earlier| earlier.last.elapsed() < NOTED_EVERY) {
            return Ok(());
        }
        versions.sort_unstable();
        let last = Time::now();
        let mixed = MixedVersions {
            account: account.into(),
            subject: subject.into(),
            versions: versions.map(|version| clip(version, 64).into_owned()),
            since: earlier.map_or(last, |earlier| earlier.since),
            last,
        };
        tracing::warn!(account, subject, cause = %mixed, "events come in two API versions");
        self.store.put_json(&key, &mixed).await
    }

    /// Those that `table` has not mended.
    pub async fn mixed_versions(&self, table: Option<&Table>) -> Result<Vec<MixedVersions>, BusError> {
        let mut found = Vec::new();
        let mut records = self.store.each("stripe.*.versions.*");
        while found.len() < MAX_SHOWN
            && let Some(record) = records.try_next().await?
        {
            let mixed: MixedVersions = serde_json::from_slice(&record.body)?;
            if mixed.last.elapsed() < CURRENT_FOR && table.is_none_or(|table| table.mixes_versions(&mixed.subject)) {
                found.push(mixed);
            }
        }
        Ok(found)
    }
}
