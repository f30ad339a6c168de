//! Which account each stored message belongs to, and how many bytes each account holds in one stream.
//!
//! NATS counts bytes only for a whole stream, so they are added up here from the messages' headers.

use async_nats::HeaderName;
use serde_json::Value;

use super::amounts::Amounts;
use super::undelivered::Runs;
use crate::bus::nats::api::{Api, Record};
use crate::bus::nats::error::BusError;
use crate::bus::nats::headers::{self, RoutedHeaders};
use crate::bus::nats::names::untoken;
use crate::bus::nats::scan::Scan;
use crate::bus::nats::stream_info::StreamInfo;
use crate::stripe::account_id::DEFAULT;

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
            Self::Routed => RoutedHeaders::is_ours(&record.headers)
                .then(|| RoutedHeaders::read(&record.headers).account.to_string()),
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
        let mut scan = Scan::new(api, info).between(seq + 1, u64::MAX).headers_only();
        let mut count = Self::default();
        // One at a time is some ten times slower.
        let most = if info.keeps_delivered() { most } else { most / 10 };
        while count.messages.all < most {
            let Some(record) = scan.next().await? else { return Ok(Self { seq: info.state.last_seq, ..count }) };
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
    let added = headers::text(&record.headers, BODY_SIZE).map_or(0, |size| "Nats-Msg-Size: \r\n".len() + size.len());
    (FRAMING_BYTES + record.subject.len() + headers::size(&record.headers) - added + body) as u64
}
