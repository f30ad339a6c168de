//! Each account's last event, its refusals and its usual gaps.
//!
//! A router gathers them in memory and stores them now and then. Accounts share a fixed number of records, so that the
//! writes do not grow with the number of accounts.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::registry::Registry;
use super::rhythm::Rhythm;
use super::streak::Streak;
use crate::bus::nats::error::BusError;
use crate::bus::nats::names::token;
use crate::bus::nats::store::Store;
use crate::clock::Time;
use crate::stripe::account_id::AccountId;
use crate::stripe::accounts::{Account, AccountSource, Fingerprints};
use crate::text::clip;

const AT_ONCE: usize = 16;

/// By account id.
pub type Activities = BTreeMap<AccountId, Activity>;

#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Activity {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last_event: Option<LastEvent>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last_refusal: Option<LastRefusal>,
    /// Of requests that may be Stripe's, by their error.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub refusals: BTreeMap<String, Streak>,
    /// Only the stored record has it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rhythm: Option<Rhythm>,
    /// Of its file at the last event, by which a later router can tell that the file has gone.
    #[serde(skip_serializing_if = "Fingerprints::is_empty")]
    pub file: Fingerprints,
}

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct LastEvent {
    pub time: Time,
    pub id: String,
}

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct LastRefusal {
    pub time: Time,
    /// The word in the answer, such as `invalid_signature`.
    pub error: String,
    pub cause: String,
}

pub struct LastSeen {
    store: Arc<Store>,
    accounts: Arc<Registry>,
    unsaved: Mutex<HashMap<AccountId, Activity>>,
}

fn key_of(id: &str) -> String {
    format!("seen.{:02x}", Sha256::digest(id)[0])
}

impl Activity {
    /// `other` is the later one, as a rule.
    fn merge(&mut self, other: &Self) {
        for (error, later) in &other.refusals {
            self.add_refusals(error, later);
        }
        self.rhythm = self.rhythm.take().or_else(|| other.rhythm.clone());
        if other.last_event.as_ref().map(|event| event.time) >= self.last_event.as_ref().map(|event| event.time) {
            (self.last_event, self.file) = (other.last_event.clone(), other.file.clone());
        }
        if other.last_refusal.as_ref().map(|last| last.time) >= self.last_refusal.as_ref().map(|last| last.time) {
            self.last_refusal.clone_from(&other.last_refusal);
        }
    }

    fn add_refusals(&mut self, error: &str, later: &Streak) {
        let accepted = self.last_event.as_ref().map(|event| event.time);
        match self.refusals.get_mut(error) {
            Some(streak) => streak.extend(later, accepted),
            None => drop(self.refusals.insert(error.to_owned(), later.clone())),
        }
    }

    /// For the stored record, which alone has every router's events.
    fn add(&mut self, news: &Self) {
        if let Some((last, next)) = self.last_event.as_ref().zip(news.last_event.as_ref()) {
            self.rhythm.get_or_insert_with(|| Rhythm::new(last.time)).add_gap(last.time, next.time);
        }
        self.merge(news);
        self.refusals.retain(|_, streak| !streak.is_old(Time::now()));
    }
}

impl LastSeen {
    pub(in crate::bus) fn new(store: Arc<Store>, accounts: Arc<Registry>) -> Self {
        Self { store, accounts, unsaved: Mutex::default() }
    }

    fn note(&self, id: &AccountId, change: impl FnOnce(&mut Activity)) {
        let mut unsaved = self.unsaved.lock();
        match unsaved.get_mut(id) {
            Some(activity) => change(activity),
            None => change(unsaved.entry(id.to_owned()).or_default()),
        }
    }

    pub fn note_event(&self, account: &Account, event: &str, time: Time) {
        self.note(&account.id, |activity| {
            let last = activity.last_event.get_or_insert(LastEvent { time, id: String::new() });
            // Within one millisecond, only the order of these calls tells which came last.
            let refused = activity.last_refusal.as_ref().map(|last| last.time.plus(Duration::from_millis(1)));
            last.time = refused.map_or(time, |refused| time.max(refused));
            last.id.replace_range(.., &clip(event, 80));
            if account.source == AccountSource::File && activity.file.is_empty() {
                activity.file = account.fingerprints();
            }
        });
    }

    /// Only for an account that exists, so that a stranger's requests add no entries. Only a request that `looks_signed`
    /// can make a problem.
    pub fn note_refusal(&self, id: &AccountId, error: &str, cause: &str, looks_signed: bool) {
        self.note(id, |activity| {
            let time = activity.last_event.as_ref().map_or(Time::now(), |last| last.time.max(Time::now()));
            let refusal = LastRefusal { time, error: error.into(), cause: clip(cause, 200).into_owned() };
            if looks_signed {
                activity.add_refusals(error, &Streak::new(refusal.time, refusal.cause.clone()));
            }
            activity.last_refusal = Some(refusal);
        });
    }

    /// Returns how many accounts it had news of. What cannot be stored is kept for the next call.
    pub async fn save(&self) -> Result<usize, BusError> {
        let mut by_key: BTreeMap<String, Activities> = BTreeMap::new();
        let unsaved = std::mem::take(&mut *self.unsaved.lock());
        let accounts = unsaved.len();
        for (id, activity) in unsaved.into_iter().filter(|(id, _)| !self.accounts.is_removed(id)) {
            by_key.entry(key_of(&id)).or_default().insert(id, activity);
        }
        let saved = stream::iter(by_key).map(|(key, news)| self.save_one(key, news)).buffer_unordered(AT_ONCE);
        saved.collect::<Vec<_>>().await.into_iter().collect::<Result<(), _>>().map(|()| accounts)
    }

    async fn save_one(&self, key: String, news: Activities) -> Result<(), BusError> {
        let add = |all: &mut Activities| {
            news.iter().for_each(|(id, new)| all.entry(id.clone()).or_default().add(new));
            true
        };
        let saved = self.store.update(&key, add).await.map(drop);
        let put_back = |(id, earlier): (&AccountId, &Activity)| {
            self.note(id, |activity| {
                let later = std::mem::replace(activity, earlier.clone());
                activity.merge(&later);
            });
        };
        saved.inspect_err(|_| news.iter().for_each(put_back))
    }

    /// Deletes what is of no use once an account is removed: when it was last seen, how far it was reconciled, and its
    /// failed look-ups.
    pub async fn forget(&self, id: &AccountId) -> Result<(), BusError> {
        for record in self.store.find(&format!("stripe.{}.>", token(id))).await? {
            self.store.delete(record.seq).await?;
        }
        self.unsaved.lock().remove(id);
        self.store.update(&key_of(id), |all: &mut Activities| all.remove(id).is_some()).await.map(drop)
    }

    /// What is stored of these accounts, and what this process has seen since.
    pub async fn of(&self, ids: &[AccountId]) -> Result<Activities, BusError> {
        let keys: BTreeSet<String> = ids.iter().map(|id| key_of(id)).collect();
        let mut records = stream::iter(keys)
            .map(|key| async move { self.store.value::<Activities>(&key).await })
            .buffer_unordered(AT_ONCE);
        let mut found: Activities = ids.iter().map(|id| (id.clone(), Activity::default())).collect();
        while let Some(record) = records.try_next().await? {
            for (id, stored) in record {
                found.entry(id).and_modify(|activity| activity.merge(&stored));
            }
        }
        let unsaved = self.unsaved.lock();
        found.iter_mut().for_each(|(id, activity)| unsaved.get(id).into_iter().for_each(|new| activity.merge(new)));
        Ok(found)
    }

    /// The same for every account that has had a request.
    pub async fn all(&self) -> Result<Activities, BusError> {
        let mut all = self.stored().await?;
        self.unsaved.lock().iter().for_each(|(id, new)| all.entry(id.clone()).or_default().merge(new));
        Ok(all)
    }

    async fn stored(&self) -> Result<Activities, BusError> {
        let mut all = Activities::new();
        for record in self.store.find("seen.*").await? {
            all.extend(serde_json::from_slice::<Activities>(&record.body)?);
            // With very many accounts, webhooks would otherwise wait for all of them to be parsed.
            tokio::task::yield_now().await;
        }
        Ok(all)
    }

    /// The fingerprints of every account whose last event came while it had a file.
    pub async fn files(&self) -> Result<BTreeMap<String, Fingerprints>, BusError> {
        let files = self.stored().await?.into_iter().map(|(id, activity)| (id.to_string(), activity.file));
        Ok(files.filter(|(_, file)| !file.is_empty()).collect())
    }
}
