//! Whether NATS is able to store, checked once a second.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::nats::api::Api;
use super::nats::error::{BusError, ConsumerFault, StreamFault, code};
use super::nats::headers::versioned;
use super::nats::store::Store;
use super::nats::stream_info::StreamInfo;
use super::stores::Stores;
use super::streams::Streams;
use crate::telemetry::metrics;

const PATIENCE: Duration = Duration::from_millis(2500);

pub struct Health {
    api: Api,
    streams: Arc<Streams>,
    stores: Stores,
    /// The result of the last check, and the number of the connection on which it began. It says nothing of a later one.
    last: Mutex<(Result<(), String>, u64)>,
    /// Why NATS refuses to hand out the jobs of `follow`, while it does.
    jobs_refused: Mutex<Option<String>>,
}

impl Health {
    pub(super) fn new(streams: Arc<Streams>, stores: Stores) -> Self {
        let last = Mutex::new((Err("starting".into()), 0));
        Self { api: streams.api.clone(), streams, stores, last, jobs_refused: Mutex::default() }
    }

    /// What `/healthcheck` reports, with the cause of a failure.
    pub fn status(&self) -> Result<(), String> {
        self.api.connected().map_err(|error| error.to_string())?;
        match self.last.lock().clone() {
            (Ok(()), on) if on != self.api.connection() => Err("connected again, and no write is confirmed yet".into()),
            (found, _) => found,
        }
    }

    /// Checks that `subjects` can be stored, giving them a stream where they lack one, and logs a change.
    pub async fn check(&self, subjects: &[&str], follows: bool) {
        let connection = self.api.connection();
        let found = tokio::time::timeout(PATIENCE, self.probe(subjects, follows)).await;
        let found = found.unwrap_or(Err(BusError::Timeout)).map_err(|error| error.to_string());
        metrics::get().nats_connected.set(self.api.connected().is_ok().into());
        metrics::get().healthy.set(found.is_ok().into());
        let (before, _) = std::mem::replace(&mut *self.last.lock(), (found.clone(), connection));
        if before != found {
            let servers = self.streams.settings.servers.join(",");
            match found {
                Ok(()) => tracing::info!(servers, "NATS is able to store"),
                Err(cause) => tracing::error!(servers, cause, "NATS is unable to store"),
            }
        }
    }

    /// Takes note of how reading the jobs of `follow` went. An outage shows in the health check by itself.
    pub fn note_jobs(&self, result: Result<(), &BusError>) {
        let refusal = result.err().filter(|error| matches!(error, BusError::Denied(_) | BusError::Api { .. }));
        *self.jobs_refused.lock() = refusal.filter(|error| !error.is_outage()).map(ToString::to_string);
    }

    /// Whether we know of several servers, from the settings or from the server itself.
    pub fn is_cluster(&self) -> bool {
        self.streams.settings.servers.len() > 1 || self.api.client.server_info().connect_urls.len() > 1
    }

    /// Connects anew where that can help: to ask for the inbox again, or to leave a server that has lost touch with
    /// its cluster. Such a server keeps its clients, though the others may be able to store.
    pub async fn reconnect_if_cut_off(&self) {
        let is_cut_off = match self.api.connected() {
            Err(_) => self.api.notices.borrow().inbox_denied.is_some(),
            // Only the cluster's leader answers this.
            Ok(()) if self.is_cluster() => {
                let asked =
                    tokio::time::timeout(PATIENCE / 2, self.api.stream_names(self.stores.state.subject(">"))).await;
                let has_leader = asked.is_ok_and(|names| !names.is_err_and(|error| error.is_outage()));
                if !has_leader {
                    tracing::warn!("this NATS server cannot reach its cluster's leader: connecting again");
                }
                !has_leader
            }
            Ok(()) => false,
        };
        if is_cut_off {
            let _ = tokio::time::timeout(PATIENCE, self.api.client.force_reconnect()).await;
        }
    }

    async fn probe(&self, subjects: &[&str], follows: bool) -> Result<(), BusError> {
        self.api.check_disk()?;
        let size = self.streams.refused.room_needed();
        let streams = self.streams.cover(subjects).await?;
        if let Some(obstacle) = streams.iter().find_map(|info| info.obstacle(size.max(512))) {
            return Err(StreamFault::Obstacle(obstacle).into());
        }
        // A route's subject cannot be tried, as others may listen on it. So its refusal shows only after an event.
        let refused = subjects.iter().find(|subject| self.api.notices.borrow().denies(subject));
        if let Some(subject) = refused {
            return Err(BusError::Denied((*subject).to_owned()));
        }
        // No event gets 200 unless these work too. In a cluster each has a leader of its own.
        let routes = !subjects.is_empty();
        let stores = [
            (&self.stores.ledger, "routing", follows || (routes && self.streams.settings.has_ledger())),
            (&self.stores.parked, "parking", routes && !self.streams.settings.park_for.is_zero()),
            (&self.stores.owners, "`follow`", follows),
            (&self.stores.jobs, "`follow`", follows),
        ];
        for (store, needed_by, _) in stores.into_iter().filter(|(.., is_needed)| *is_needed) {
            usable(store, needed_by).await?;
        }
        if let Some(cause) = self.jobs_refused.lock().clone().filter(|_| follows) {
            return Err(ConsumerFault::JobsRefused(cause).into());
        }
        let in_use = stores
            .map(|(store, ..)| store)
            .into_iter()
            .filter(|store| store.is_ready())
            .map(|store| store.name.as_str());
        self.api.check_unbroken(streams.iter().map(StreamInfo::name).chain(in_use)).await?;
        // Only a write shows that the disk works, and that the server's or the account's storage is not used up.
        let is_plain = self.streams.settings.is_plain();
        match self.stores.state.put("probe", versioned(), vec![b' '; size as usize].into()).await {
            // The plain router may be allowed no stream of its own, and only to publish events.
            Err(error) if is_plain && (matches!(error, BusError::Denied(_)) || error.is(&[code::TOO_MANY_STREAMS])) => {
                Ok(())
            }
            written => written.map(drop),
        }
    }
}

async fn usable(store: &Store, by: &'static str) -> Result<(), BusError> {
    let unusable =
        |cause: BusError| BusError::from(StreamFault::Needed { by, stream: store.name.clone(), cause: cause.into() });
    let info = store.info().await.map_err(unusable)?;
    if let Some(obstacle) = info.and_then(|info| store.fault(&info)) {
        return Err(StreamFault::Obstacle(obstacle).into());
    }
    store.ensure().await.map_err(unusable)?;
    store.check_permission().await.map_err(unusable)
}
