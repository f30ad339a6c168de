//! One process's part in keeping one receiver informed. Whichever process first claims a message sends it.

use std::sync::Arc;
use std::time::Duration;

use super::journal::{Failure, Journal};
use super::message::Message;
use super::receiver::{PATIENCE, Receiver};
use crate::bus::BusError;
use crate::clock::{Time, shortened};
use crate::config::alerts::AlertSettings;
use crate::ops::problems::{Monitor, Problems};
use crate::stripe::account_id::AccountId;

const NATS_PATIENCE: Duration = Duration::from_secs(3);
const FIRST_RETRY: Duration = Duration::from_secs(10);
const LONGEST_RETRY: Duration = Duration::from_secs(300);

pub struct Sender {
    monitor: Arc<Monitor>,
    receiver: Receiver,
    settings: AlertSettings,
    /// As it was last read or changed here. Without NATS it is all there is, so each process then sends for itself.
    journal: Journal,
    /// Whether it holds something that NATS does not.
    is_unstored: bool,
}

impl Sender {
    pub fn new(monitor: Arc<Monitor>, receiver: Receiver, settings: AlertSettings) -> Self {
        Self { monitor, receiver, settings, journal: Journal::default(), is_unstored: false }
    }

    /// Sends what is due, if anything is.
    pub async fn tell(&mut self, problems: &Problems) {
        let bus = self.monitor.bus.clone();
        let id = self.monitor.id.clone();
        let setting = self.receiver.setting();
        let stored = patiently(bus.state.journal::<Journal>(setting)).await.ok();
        if let Some((_, stored)) = &stored {
            let own = std::mem::replace(&mut self.journal, stored.clone());
            if self.is_unstored {
                self.journal.merge(&own);
            }
        }
        self.show_failure();
        let now = Time::now();
        if self.journal.claim.as_ref().is_some_and(|(process, until)| *process != id && now < *until) {
            return;
        }
        self.journal.observe(problems, |account| bus.accounts.is_removed(&AccountId::stored(account)), now);
        let news = self.journal.news(problems, self.settings.after, now);
        self.journal.claim = news.is_some().then(|| (id, now.plus(PATIENCE * 2)));
        let version = match stored {
            Some((_, stored)) if stored == self.journal => {
                self.is_unstored = false;
                None
            }
            Some((version, _)) => match self.store(version).await {
                Ok(None) => return,
                written => written.ok().flatten(),
            },
            None => None,
        };
        let Some(news) = news else { return };

        let message = Message::of(&news, &bus.settings.namespace, self.settings.console.as_deref());
        let result = self.receiver.send(&message).await;
        match &result {
            Ok(()) => self.journal.told(&news, Time::now()),
            Err(cause) => self.note_failure(cause),
        }
        self.journal.claim = None;
        self.is_unstored = true;
        if let Some(version) = version {
            // If this fails, the next round merges it into what is stored.
            let _ = self.store(version).await;
        }
        self.show_failure();
        match result {
            Ok(()) => tracing::info!(to = setting, subject = message.subject, "alert sent"),
            Err(cause) => tracing::error!(to = setting, cause, "alert not sent"),
        }
    }

    /// The new version, or None if another process has written first.
    async fn store(&mut self, version: u64) -> Result<Option<u64>, BusError> {
        let state = &self.monitor.bus.state;
        let written = patiently(state.swap_journal(self.receiver.setting(), version, &self.journal)).await;
        match written {
            Ok(Some(_)) => self.is_unstored = false,
            Ok(None) => {}
            Err(_) => self.is_unstored = true,
        }
        written
    }

    fn note_failure(&mut self, cause: &str) {
        let earlier = self.journal.failure.as_ref().map_or(0, |failure| failure.attempts);
        let wait = shortened((FIRST_RETRY * (1 << earlier.min(10))).min(LONGEST_RETRY));
        self.journal.failure =
            Some(Failure { cause: cause.into(), attempts: earlier + 1, retry_at: Time::now().plus(wait) });
    }

    fn show_failure(&self) {
        let cause = self.journal.failure.as_ref().map(|failure| failure.cause.clone());
        self.monitor.note_receiver(self.receiver.setting(), cause);
    }
}

async fn patiently<T>(request: impl Future<Output = Result<T, BusError>>) -> Result<T, BusError> {
    tokio::time::timeout(NATS_PATIENCE, request).await?
}
