//! The routed messages that the ledger may not list: those that its scan has not reached, and those whose records
//! have expired. With no ledger, that is all of them.

use std::collections::{HashMap, VecDeque};

use super::item::{Item, State};
use super::{CLOCK_SLACK, Query};
use crate::bus::nats::headers::{RoutedHeaders, check_version, is_unconditional, ledger_of};
use crate::bus::nats::scan::Scan;
use crate::bus::{BusError, Record};
use crate::clock::Time;
use crate::ownership::{Basis, UnledgeredMessage};
use crate::stripe::event::Event;

pub struct Unrecorded(VecDeque<(String, Scan)>);

/// Tells why a subject has a message that no record explains.
pub struct Classifier {
    namespace: String,
    own_stream: String,
    is_only_deployment: bool,
    /// The metadata keys that the routes read.
    keys: Vec<String>,
    /// For each route's subject, whether it has no tag condition.
    unconditional: HashMap<String, bool>,
}

impl Query {
    /// `expired` asks for those whose records may have expired too.
    pub async fn unrecorded(&self, since: Option<Time>, expired: bool) -> Result<Unrecorded, BusError> {
        let ledger = self.bus.ledger.info().await?;
        let mut scans = VecDeque::new();
        for source in self.sources(&[State::Routed]).await? {
            let name = source.info.name().to_owned();
            let scan = || self.bus.streams.scan(&source.info);
            let cursor = if ledger.is_some() { self.bus.ledger.cursor(&source.info).await? } else { None };
            let Some((ledger, cursor)) = ledger.as_ref().zip(cursor) else {
                scans.push_back((name, scan().since(since)));
                continue;
            };
            let horizon = cursor.horizon(ledger).plus(CLOCK_SLACK);
            if expired && since.is_none_or(|since| since < horizon) {
                scans.push_back((name.clone(), scan().between(1, cursor.seq).since(since).until(horizon)));
            }
            scans.push_back((name, scan().between(cursor.seq + 1, u64::MAX)));
        }
        Ok(Unrecorded(scans))
    }

    pub async fn classifier(&self) -> Result<Classifier, BusError> {
        let is_only_deployment = self.bus.streams.is_only_deployment().await?;
        let table = self.table();
        let routes = table.iter().flat_map(|table| &table.routes);
        Ok(Classifier {
            namespace: self.bus.settings.namespace.clone(),
            own_stream: self.bus.streams.own().to_owned(),
            is_only_deployment,
            keys: table.iter().flat_map(|table| table.keys.clone()).collect(),
            unconditional: routes.map(|route| (route.subject.clone(), route.is_unconditional())).collect(),
        })
    }
}

impl Unrecorded {
    pub async fn next(&mut self) -> Result<Option<Item>, BusError> {
        while let Some((stream, scan)) = self.0.front_mut() {
            let Some(record) = scan.next().await? else {
                self.0.pop_front();
                continue;
            };
            check_version(&record.headers)?;
            if let Some(item) = Item::routed(stream, record) {
                return Ok(Some(item));
            }
        }
        Ok(None)
    }
}

impl Classifier {
    pub fn describe(&self, stream: &str, routing: &RoutedHeaders, record: &Record) -> UnledgeredMessage {
        let unconditional = self.unconditional.get(&record.subject).copied();
        // Another deployment may share the stream, and give the same event to an owner of its own.
        let is_ours = match ledger_of(&record.headers) {
            Some(namespace) => namespace == self.namespace,
            None => {
                RoutedHeaders::is_ours(&record.headers)
                    && (self.is_only_deployment || unconditional.is_some() || stream == self.own_stream)
            }
        };
        let has_tag =
            || Event::parse(&record.body).is_ok_and(|event| self.keys.iter().any(|key| event.tag(key).is_some()));
        let basis = match routing.via.as_deref() {
            Some("resend") => Basis::Resend,
            _ if !is_ours => Basis::Foreign,
            Some("follow") => Basis::Follow,
            Some("lookup") => Basis::Lookup,
            Some("reconcile") if !routing.inherited.is_empty() => Basis::Follow,
            Some("customer") => Basis::Customer,
            Some("hand-over") => Basis::HandOver,
            _ if is_unconditional(&record.headers) || unconditional == Some(true) => Basis::Unconditional,
            _ if unconditional.is_none() && !has_tag() => Basis::Untagged,
            _ => Basis::Tag,
        };
        let subject = record.subject.clone();
        let inherited = routing.inherited.clone();
        UnledgeredMessage {
            subject,
            basis,
            inherited,
            shared: routing.shared,
            seq: record.seq,
            time: record.time,
            part: routing.part,
        }
    }
}
