//! The routed messages that the ledger may not list: those that its scan has not reached, and those whose records
//! have expired. With no ledger, that is all of them.

use std::collections::HashMap;

use super::bodies::Bodies;
use super::{CLOCK_SLACK, Item, Query, State};
use crate::bus::nats::headers::{RoutedHeaders, is_unconditional, ledger_of};
use crate::bus::{BusError, Record};
use crate::clock::Time;
use crate::ownership::{Basis, UnledgeredMessage};
use crate::stripe::event::Event;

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
    pub async fn unrecorded(&self, since: Option<Time>, expired: bool) -> Result<Bodies<'_>, BusError> {
        let ledger = self.bus.ledger.info().await?;
        let mut bodies = Bodies::new(self);
        for source in self.sources(&[State::Routed]).await? {
            let scan = || self.bus.streams.scan(&source.info);
            let cursor = if ledger.is_some() { self.bus.ledger.cursor(&source.info).await? } else { None };
            let mut scans = Vec::new();
            if let Some((ledger, cursor)) = ledger.as_ref().zip(cursor) {
                let horizon = cursor.horizon(ledger).plus(CLOCK_SLACK);
                if expired && since.is_none_or(|since| since < horizon) {
                    scans.push(scan().between(1, cursor.seq).since(since).until(horizon));
                }
                scans.push(scan().between(cursor.seq + 1, u64::MAX));
            } else {
                scans.push(scan().since(since));
            }
            bodies.add_scans(source, scans);
        }
        Ok(bodies)
    }

    pub async fn classifier(&self) -> Result<Classifier, BusError> {
        let table = self.table();
        let routes = table.iter().flat_map(|table| &table.routes);
        Ok(Classifier {
            namespace: self.bus.settings.namespace.clone(),
            own_stream: self.bus.streams.own().to_owned(),
            is_only_deployment: self.bus.streams.is_only_deployment().await?,
            keys: table.iter().flat_map(|table| table.keys.clone()).collect(),
            unconditional: routes.map(|route| (route.subject.clone(), route.is_unconditional())).collect(),
        })
    }
}

impl Classifier {
    /// None for a parked event or a dead letter.
    pub fn describe(&self, item: &Item) -> Option<UnledgeredMessage> {
        let Item::Routed { stream, routing, record } = item else { return None };
        let unconditional = self.unconditional.get(&record.subject).copied();
        // Another deployment may share the stream, and give the same event to an owner of its own.
        let is_ours = match ledger_of(&record.headers) {
            Some(namespace) => namespace == self.namespace,
            None => {
                RoutedHeaders::is_ours(&record.headers)
                    && (self.is_only_deployment || unconditional.is_some() || *stream == self.own_stream)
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
        let RoutedHeaders { inherited, shared, part, .. } = routing.clone();
        let Record { seq, time, .. } = *record;
        Some(UnledgeredMessage { subject: record.subject.clone(), basis, inherited, shared, seq, time, part })
    }
}
