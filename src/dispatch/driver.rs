//! Running an attempt's requests against the bus.

use std::pin::pin;

use futures_util::future::join_all;
use tokio::time::{Instant, sleep_until};

use super::entries;
use super::lookups::Stripe;
use super::objects::{Objects, read_uptime};
use crate::bus::nats::headers::{Marks, RoutedHeaders};
use crate::bus::records::parked::ParkedEvent;
use crate::bus::streams::repeat::{Claim, Place, Stored};
use crate::bus::{Bus, BusError};
use crate::ownership::{Entry, Outcome, Parking, Publication, Reply, Request, RoutingAttempt, Scope, Step, Wake};
use crate::routing::Table;
use crate::stripe::signature::Signed;
use crate::telemetry::metrics;
use crate::text::clip;

/// Stands for a number of waiting events that only a job will find out.
const MANY: u32 = 1000;

pub(super) struct Driver<'a> {
    pub bus: &'a Bus,
    pub objects: &'a Objects,
    pub stripe: &'a Stripe,
    pub table: &'a Table,
    pub signed: &'a Signed<'a>,
}

/// What the core needs to know of a parked event.
pub fn parking(parked: &ParkedEvent) -> Parking {
    let ParkedEvent { seq, received, stored, reason, recorded, by_version, .. } = *parked;
    Parking { seq, received, stored, reason, owner: parked.owner.clone(), recorded, by_version }
}

/// Keeps the first failure, for the caller.
fn note(result: Result<Reply, BusError>, failure: &mut Option<BusError>) -> Reply {
    result.unwrap_or_else(|error| {
        failure.get_or_insert(error);
        Reply::Failed
    })
}

impl Driver<'_> {
    pub async fn run(&self, attempt: &mut RoutingAttempt<'_>, deadline: Instant) -> Result<Outcome, BusError> {
        let mut expired = pin!(sleep_until(deadline));
        let mut replies = Vec::new();
        let mut failure = None;
        loop {
            let requests = match attempt.step(std::mem::take(&mut replies)) {
                Step::Run(requests) => requests,
                Step::Done(outcome) => return Ok(outcome),
                Step::Failed => return Err(failure.unwrap_or(BusError::Timeout)),
            };
            let releases = self.releases(attempt);
            let is_in_time = tokio::select! {
                biased;
                () = &mut expired => false,
                () = self.execute_all(requests, releases, &mut replies, &mut failure) => true,
            };
            if !is_in_time {
                replies.push(note(Err(BusError::Timeout), &mut failure));
            }
            if let Some(error @ BusError::TooLarge) = failure {
                return Err(error);
            }
        }
    }

    /// How many waiting events will be stored after this one. Its destinations wait for them, as they are older.
    fn releases(&self, attempt: &RoutingAttempt<'_>) -> u32 {
        if attempt.woken().is_empty() {
            return 0;
        }
        Wake::at_once(attempt.woken(), &self.signed.event.id, attempt.graph())
            .map_or(MANY, |events| events.len() as u32)
    }

    /// Each is tried even if another fails, so that a broken stream holds up only its own routes.
    async fn execute_all(
        &self,
        mut requests: Vec<Request>,
        releases: u32,
        replies: &mut Vec<Reply>,
        failure: &mut Option<BusError>,
    ) {
        // Most steps have one request, which needs none of the allocations of a join.
        if requests.len() == 1
            && let Some(request) = requests.pop()
        {
            drop(requests);
            let result = self.execute(request, releases).await;
            return replies.push(note(result, failure));
        }
        let results = join_all(requests.into_iter().map(|request| self.execute(request, releases))).await;
        replies.extend(results.into_iter().map(|result| note(result, failure)));
    }

    /// The requests that nearly every event makes are kept apart from the rest, whose futures are larger.
    pub async fn execute(&self, request: Request, releases: u32) -> Result<Reply, BusError> {
        match request {
            Request::WriteEntry { version, entry } => self.write_entry(version, &entry).await,
            Request::Publish(publication) => self.publish(publication, releases).await,
            Request::ReadMode(subject) => self.read_mode(subject).await,
            request => Box::pin(self.execute_other(request)).await,
        }
    }

    async fn execute_other(&self, request: Request) -> Result<Reply, BusError> {
        let bus = self.bus;
        let account = self.signed.account;
        let event = &self.signed.event;
        let by_version = self.table.has_versions();
        Ok(match request {
            Request::ReadObject { id, cached } => {
                let (node, cached) = self.objects.read(&Scope::of(self.signed), &id, cached).await?;
                Reply::Object { id, node, cached }
            }
            Request::UpdateObject { id, update } => {
                let (node, cached) = self.objects.update(&Scope::of(self.signed), &id, &update).await?;
                Reply::Object { id, node, cached }
            }
            Request::ReadUptime => Reply::Uptime(read_uptime(bus).await?.map(|(_, uptime)| uptime)),
            Request::ReadEntry => Reply::Entry(entries::record(bus, account, &event.id).await?),
            Request::ReadParked => {
                Reply::Parked(bus.parked.get_same(account, event, by_version).await?.as_ref().map(parking))
            }
            Request::Park(parking) => match self.park(&parking).await? {
                Some(seq) => Reply::ParkWritten(Parking { seq, ..parking }),
                None => Reply::Conflict,
            },
            Request::Unpark(seq) => {
                bus.parked.remove_same(account, event, by_version, seq).await.map(|()| Reply::Done)?
            }
            Request::AddJob(job) => bus.jobs.add(&job).await.map(|()| Reply::Done)?,
            Request::Ask(query) => Reply::Answer(Box::pin(self.stripe.look_up(bus, self.signed, &query)).await),
            Request::WriteEntry { version, entry } => self.write_entry(version, &entry).await?,
            Request::Publish(publication) => self.publish(publication, 0).await?,
            Request::ReadMode(subject) => self.read_mode(subject).await?,
        })
    }

    async fn read_mode(&self, subject: String) -> Result<Reply, BusError> {
        Ok(Reply::Mode { is_live: self.bus.modes.has_had_live(self.signed.account, &subject).await?, subject })
    }

    async fn write_entry(&self, version: u64, entry: &Entry) -> Result<Reply, BusError> {
        self.check_streams(entry).await?;
        let written = self.bus.ledger.swap(self.signed.account, &self.signed.event.id, version, entry).await?;
        Ok(written.map_or(Reply::Conflict, Reply::EntryWritten))
    }

    /// A claim is final. So none is made while a subject has no stream, which may be a slip in the routes.
    async fn check_streams(&self, entry: &Entry) -> Result<(), BusError> {
        for copy in entry.due().filter(|copy| copy.claimed.is_none()) {
            self.bus.streams.check(&copy.subject).await?;
        }
        Ok(())
    }

    async fn publish(&self, publication: Publication, releases: u32) -> Result<Reply, BusError> {
        let Publication { subject, shared, part, inherited, via, recorded, unconditional, claimed, seq, returns } =
            publication;
        let Signed { account, body, event, .. } = self.signed;
        if event.livemode == Some(true) {
            self.bus.modes.note_live(account, &subject).await?;
        }
        let routing = RoutedHeaders {
            account: (*account).to_owned(),
            inherited,
            shared,
            part,
            via: via.map(Into::into),
            releases,
        };
        let place = Place { account, event: &event.id, subject: &subject, returns };
        let claim = claimed.map(|time| Claim { time, seq });
        let Stored { seq, duplicate, confirm } =
            self.bus.streams.store(place, &routing, body, Marks { recorded, unconditional }, claim).await?;
        Ok(Reply::Published { subject, seq, duplicate, confirm })
    }

    async fn park(&self, parking: &Parking) -> Result<Option<u64>, BusError> {
        let Parking { seq, received, stored, reason, recorded, by_version, .. } = *parking;
        let Signed { account, body, event, .. } = self.signed;
        let tags = self.table.tags_of(event).into_iter().map(|(key, value)| (key, clip(&value, 200).into_owned()));
        let account = (*account).to_owned();
        let learnt = self.table.follows();
        let body = (*body).clone();
        let mistyped = self.table.mistyped_key(event);
        let parked = ParkedEvent {
            seq,
            account,
            received,
            stored,
            reason,
            tags: tags.collect(),
            mistyped,
            owner: parking.owner.clone(),
            learnt,
            recorded,
            by_version,
            body,
        };
        self.bus.parked.put(event, &parked).await.inspect_err(|_| _ = metrics::get().park_failures.inc())
    }
}
