//! Which account each stored message belongs to, and how many bytes each account holds in one stream.
//!
//! NATS counts bytes only for a whole stream, so they are added up here from the messages' headers.

use async_nats::HeaderName;
use serde_json::Value;

use super::amounts::Amounts;
use super::undelivered::Runs;
use crate::bus::Bus;
use crate::bus::nats::api::{Api, Record};
use crate::bus::nats::error::BusError;
use crate::bus::nats::headers::{self, RoutedHeaders};
use crate::bus::nats::names::untoken;
use crate::bus::nats::scan::Scan;
use crate::bus::nats::stream_info::StreamInfo;
use crate::stripe::accounts::DEFAULT;

/// Up to this many messages are fetched one by one, which is cheaper than making a consumer.
const FEW: u64 = 16;
/// What JetStream's file store adds to each message.
const FRAMING_BYTES: usize = 34;
const BODY_SIZE: HeaderName = HeaderName::from_static("Nats-Msg-Size");

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StreamKind {
    Parked,
    Ledger,
    Owners,
    Jobs,
    Deliveries,
    Dead,
    Redo,
    Routed,
}

impl StreamKind {
    /// The account's id. None for a message that is no account's.
    pub fn account_of(self, record: &Record) -> Option<String> {
        // A store's subjects are NAMESPACE._internal.KIND.KEY.
        let key = || record.subject.split('.').skip(3);
        match self {
            Self::Routed => {
                RoutedHeaders::is_ours(&record.headers).then(|| RoutedHeaders::read(&record.headers).account)
            }
            Self::Parked | Self::Deliveries => key().next().map(untoken),
            Self::Owners => key().next().filter(|_| key().count() > 1).map(untoken),
            Self::Ledger => key().nth(1).filter(|_| !record.subject.contains(".ledger.scan.cursor.")).map(untoken),
            Self::Dead | Self::Redo => key().nth(1).map(untoken),
            Self::Jobs => {
                let job: Value = serde_json::from_slice(&record.body).ok()?;
                job["account"].as_str().or(job["scope"]["account"].as_str()).map(Into::into)
            }
        }
    }
}

/// Reads the headers of a stream's messages, in order.
pub struct Walk {
    api: Api,
    stream: String,
    next: u64,
    last: u64,
    scan: Option<Scan>,
}

impl Walk {
    /// From `first` to `last`, both included.
    pub(in crate::bus) fn between(api: &Api, info: &StreamInfo, first: u64, last: u64) -> Self {
        let next = first.max(info.state.first_seq);
        let is_long = last >= next + FEW;
        let scan = is_long.then(|| Scan::new(api, info).between(next, last).headers_only());
        Self { api: api.clone(), stream: info.name().into(), next, last, scan }
    }

    pub async fn next(&mut self) -> Result<Option<Record>, BusError> {
        if let Some(scan) = &mut self.scan {
            return scan.next().await;
        }
        if self.next > self.last {
            return Ok(None);
        }
        let record = self.api.next_record(&self.stream, ">", self.next).await?.filter(|record| record.seq <= self.last);
        self.next = record.as_ref().map_or(u64::MAX, |record| record.seq + 1);
        Ok(record)
    }
}

/// The messages of one stream up to `seq`. It does not see one leave, and so errs on the high side.
#[derive(Default)]
pub(in crate::bus) struct Count {
    pub seq: u64,
    pub messages: Amounts,
    pub bytes: Amounts,
    /// Only of routed events.
    pub runs: Runs,
}

impl Count {
    /// Of up to `most` messages after `seq`.
    pub async fn after(api: &Api, info: &StreamInfo, kind: StreamKind, seq: u64, most: u64) -> Result<Self, BusError> {
        let mut walk = Walk::between(api, info, seq + 1, info.state.last_seq);
        let mut count = Self::default();
        // One at a time is some ten times slower.
        let most = if info.keeps_delivered() { most } else { most / 10 };
        while count.messages.all < most {
            let Some(record) = walk.next().await? else { return Ok(Self { seq: info.state.last_seq, ..count }) };
            let account = kind.account_of(&record).unwrap_or_default();
            let size = stored_size(&record);
            count.seq = record.seq;
            count.messages.add(&account, 1);
            count.bytes.add(&account, size);
            if kind == StreamKind::Routed {
                count.runs.add(record.subject, account, record.seq, size);
            }
        }
        Ok(count)
    }

    pub fn add(&mut self, later: Self) {
        self.seq = later.seq;
        self.messages.extend(later.messages);
        self.bytes.extend(later.bytes);
        self.runs.extend(later.runs);
    }

    pub fn has_named(&self) -> bool {
        self.bytes.by_account.keys().any(|account| account != DEFAULT)
    }
}

pub(in crate::bus) fn stored_size(record: &Record) -> u64 {
    let body =
        headers::text(&record.headers, BODY_SIZE).and_then(|size| size.parse().ok()).unwrap_or(record.body.len());
    let lines = record.headers.iter().filter(|(name, _)| **name != BODY_SIZE).flat_map(|(name, values)| {
        values.iter().map(move |value| AsRef::<str>::as_ref(name).len() + value.as_str().len() + ": \r\n".len())
    });
    (FRAMING_BYTES + record.subject.len() + "NATS/1.0\r\n\r\n".len() + lines.sum::<usize>() + body) as u64
}

impl Bus {
    /// The streams that hold accounts' data, as far as they exist and may be read.
    pub async fn account_streams(&self) -> Result<Vec<(StreamKind, StreamInfo)>, BusError> {
        let stores = [
            (StreamKind::Parked, &self.parked.0),
            (StreamKind::Ledger, &self.ledger.store),
            (StreamKind::Owners, &self.owners.0),
            (StreamKind::Jobs, &self.jobs.0),
            (StreamKind::Deliveries, &self.deliveries.0),
            (StreamKind::Dead, &self.letters.dead),
            (StreamKind::Redo, &self.letters.redo),
        ];
        let routed = self.streams.in_use().into_iter().chain(self.settings.stream.clone());
        let mut names: Vec<(StreamKind, String)> = stores.map(|(kind, store)| (kind, store.name.clone())).into();
        names.extend(std::collections::BTreeSet::from_iter(routed).into_iter().map(|name| (StreamKind::Routed, name)));
        let infos = futures_util::future::join_all(names.iter().map(|(_, name)| self.api.stream(name))).await;
        let mut found = Vec::new();
        for ((kind, _), info) in names.into_iter().zip(infos) {
            match info {
                Err(BusError::Denied(_)) => {}
                info => found.extend(info?.map(|info| (kind, info))),
            }
        }
        Ok(found)
    }

    pub fn walk(&self, info: &StreamInfo) -> Walk {
        Walk::between(&self.api, info, 1, info.state.last_seq)
    }
}
