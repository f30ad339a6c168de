//! Storing a routed event once. An event that was claimed earlier is looked for before it is published again.
//!
//! The ledger does not usually say where a message is, since that would cost every event a second write. A message
//! follows its claim within moments, so it is found by time.

use std::time::Duration;

use async_nats::header::NATS_MESSAGE_ID;
use bytes::Bytes;

use super::Streams;
use super::subject_stream::SubjectStream;
use crate::bus::nats::api::Record;
use crate::bus::nats::error::BusError;
use crate::bus::nats::headers::{self, Marks, RoutedHeaders};
use crate::bus::nats::names;
use crate::bus::nats::stream_info::StreamInfo;
use crate::clock::Time;
use crate::stripe::account_id::AccountId;
use crate::stripe::event::Event;

/// How far from its claim a message is looked for, nearest first. The last covers a slow publish, and the clocks of
/// two servers.
const RADII: [Duration; 3] = [Duration::from_millis(50), Duration::from_secs(1), Duration::from_secs(60)];
/// A repeat that has not found its message in this time publishes, since a double is better than a loss.
const SEARCH_TIME: Duration = Duration::from_millis(2500);

/// One event on one subject.
#[derive(Clone, Copy)]
pub struct Place<'a> {
    pub account: &'a AccountId,
    pub event: &'a str,
    pub subject: &'a str,
    /// How often the event has been rerouted back to the subject. Each time needs a message id of its own.
    pub returns: u32,
}

/// What the ledger says of a message that an earlier attempt may have stored.
#[derive(Clone, Copy)]
pub struct Claim {
    pub time: Time,
    pub seq: Option<u64>,
}

pub struct Stored {
    pub seq: u64,
    pub duplicate: bool,
    /// The ledger should have `seq`, because a search by time would miss the message or cost too much.
    pub confirm: bool,
}

impl Place<'_> {
    fn message_id(&self) -> String {
        let id = names::message_id(self.account, self.subject, self.event);
        if self.returns == 0 { id } else { format!("{id} return-{}", self.returns) }
    }

    fn holds(&self, record: &Record) -> bool {
        record.subject == self.subject
            && RoutedHeaders::read(&record.headers).account == *self.account
            && Event::parse(&record.body).is_ok_and(|event| event.id == self.event)
    }
}

impl Streams {
    /// Makes sure that the subject has the event.
    pub async fn store(
        &self,
        place: Place<'_>,
        routing: &RoutedHeaders,
        body: &Bytes,
        marks: Marks,
        claim: Option<Claim>,
    ) -> Result<Stored, BusError> {
        let target = self.stream_of(place.subject).await?;
        if let Some(claim) = claim
            && let Some(seq) = Box::pin(self.stored_earlier(&target, place, claim)).await?
        {
            return Ok(Stored { seq, duplicate: true, confirm: claim.seq.is_none() });
        }
        let mut message_id = place.message_id();
        loop {
            let ack = self.send(place.subject, &message_id, routing, body, marks).await?;
            let age = claim.map(|claim| claim.time.elapsed()).unwrap_or_default();
            let is_doubtful = marks.recorded && ack.duplicate && !target.may_drop_at(age);
            if is_doubtful
                && matches!(Box::pin(self.record(&ack.stream, ack.seq)).await, Ok(None))
                && !Box::pin(self.eviction.was_evicted(&ack.stream, place.subject, ack.seq)).await
            {
                // De-duplication still knows the id of a message that has been purged.
                message_id = format!("{} again-{}", place.message_id(), ack.seq);
                continue;
            }
            let may_leave =
                target.may_drop_at(self.settings.ledger_age()) || target.evicts || self.eviction.is_likely();
            let confirm = claim.is_some() || ack.duplicate || may_leave;
            return Ok(Stored { seq: ack.seq, duplicate: ack.duplicate, confirm });
        }
    }

    /// None if the message is missing, or if de-duplication is the quicker way to tell.
    async fn stored_earlier(
        &self,
        target: &SubjectStream,
        place: Place<'_>,
        claim: Claim,
    ) -> Result<Option<u64>, BusError> {
        let is_same_stream = target.created <= claim.time;
        let found = match claim.seq {
            // It was seen in this stream, which may since have let it go as it is set to.
            Some(seq) if target.may_drop_at(claim.time.elapsed()) && is_same_stream => Ok(Some(seq)),
            Some(seq) => match self.record(&target.stream, seq).await {
                Ok(None) if is_same_stream => {
                    Ok(self.eviction.was_evicted(&target.stream, place.subject, seq).await.then_some(seq))
                }
                found => found.map(|found| found.filter(|record| place.holds(record)).map(|_| seq)),
            },
            None if target.de_duplicates(claim.time) || target.may_drop_at(Duration::ZERO) => Ok(None),
            None => {
                let search = async {
                    let Some(info) = self.info(&target.stream).await? else { return Ok(None) };
                    self.search(&info, place, claim.time).await
                };
                tokio::time::timeout(SEARCH_TIME, search).await.unwrap_or(Ok(None))
            }
        };
        match found {
            // The server allows no such read: this user lacks the permission, or the stream has no room for a consumer.
            Err(error @ (BusError::Denied(_) | BusError::Api { .. })) if !error.is_outage() => Ok(claim.seq),
            found => found,
        }
    }

    /// The message, if the stream has it.
    pub async fn find(&self, info: &StreamInfo, place: Place<'_>, claim: Claim) -> Result<Option<Record>, BusError> {
        let seq = if claim.seq.is_some() { claim.seq } else { self.search(info, place, claim.time).await? };
        let Some(seq) = seq else { return Ok(None) };
        Ok(self.record(info.name(), seq).await?.filter(|record| place.holds(record)))
    }

    async fn search(&self, info: &StreamInfo, place: Place<'_>, claimed: Time) -> Result<Option<u64>, BusError> {
        let message_id = place.message_id();
        for radius in RADII {
            let scan = self.scan(info).on(place.subject).headers_only();
            let mut scan = scan.since(Some(claimed.minus(radius))).until(claimed.plus(radius));
            while let Some(record) = scan.next().await? {
                if headers::text(&record.headers, NATS_MESSAGE_ID) == Some(&message_id) {
                    return Ok(Some(record.seq));
                }
            }
        }
        Ok(None)
    }
}
