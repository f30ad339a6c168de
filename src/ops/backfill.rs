//! Routing what Stripe's Events API has and the bus lacks.

use std::fs::File;
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::time::Duration;

use anyhow::{Context, bail};
use bytes::Bytes;
use serde::Serialize;

use super::item::State;
use super::sightings::Sightings;
use super::{CLOCK_SLACK, Ops, Progress};
use crate::bus::BusError;
use crate::clock::{Time, rough};
use crate::ownership::{Input, Origin};
use crate::stripe::api::{EventsApi, Page, RETENTION};
use crate::stripe::event::Event;
use crate::stripe::signature::{Signed, Verified};

/// `--since 30d` is a moment older by the time that it is checked.
const START_UP: Duration = Duration::from_secs(2);

pub struct Request<'a> {
    pub api: &'a EventsApi,
    pub account: &'a str,
    pub since: Time,
    pub dry_run: bool,
    pub force: bool,
}

#[derive(Default, Serialize)]
pub struct Report {
    pub dry_run: bool,
    pub since: Time,
    pub fetched: u64,
    /// The bus held these already, routed or parked.
    pub skipped: u64,
    pub routed: u64,
    pub parked: u64,
    /// Unroutable, with `PARK_FOR=0`.
    pub dropped: u64,
    /// Over the size limit of NATS, and so not stored.
    pub too_large: u64,
}

pub fn is_beyond_stripe(since: Time) -> bool {
    since.elapsed() > RETENTION + START_UP
}

impl Ops {
    pub async fn backfill(&self, request: &Request<'_>, progress: Progress<'_>) -> anyhow::Result<Report> {
        let since = request.since.max(Time::now().minus(RETENTION));
        if !request.force {
            self.check_memory(since).await?;
        }
        let mut report = Report { dry_run: request.dry_run, since, ..Report::default() };
        let (file, pages) = download(request.api, since, &mut report.fetched, progress).await?;
        let held = self.sightings(since.minus(CLOCK_SLACK), |_| true, progress).await?;
        let mut done = 0;
        for (offset, size) in pages.into_iter().rev() {
            let mut page = vec![0; size];
            file.read_exact_at(&mut page, offset).context("cannot read a temporary file")?;
            for raw in Page::parse(&page)?.data.into_iter().rev() {
                let body = Bytes::copy_from_slice(raw.get().as_bytes());
                let signed = Verified::vouch(request.account, &body).parse()?;
                let filled = self.fill(&signed, &held, &mut report).await;
                filled.with_context(|| {
                    format!("backfill stopped at {} after {done} events; running it again is safe", signed.event.id)
                })?;
                done += 1;
                progress("routing", done);
            }
        }
        Ok(report)
    }

    /// Refuses a span of which the bus may have forgotten some: those events would be delivered again.
    async fn check_memory(&self, since: Time) -> anyhow::Result<()> {
        for source in self.sources(State::Routed).await? {
            let info = &source.info;
            let oldest = self.bus.streams.next_record(info.name(), ">", 1).await?.map(|record| record.time);
            let cause = match info.max_age() {
                Some(age) if since.elapsed() > age + START_UP => {
                    format!("keeps events for {} only (its age limit, max_age)", rough(age))
                }
                _ if !info.keeps_delivered() => "does not keep events once they are delivered".into(),
                _ if info.has_evicted() && oldest.is_none_or(|oldest| oldest > since) => {
                    "has discarded events to stay within its size".into()
                }
                _ => continue,
            };
            bail!(
                "stream {} {cause}, so delivered events could be sent again: shorten --since, or add --force",
                info.name()
            );
        }
        Ok(())
    }

    async fn fill(&self, signed: &Signed<'_>, held: &Sightings, report: &mut Report) -> anyhow::Result<()> {
        let (account, id) = (signed.account, signed.event.id.as_ref());
        let sightings = &held.of(account, id);
        let input = Input { sightings, ..Input::new(signed, Origin::Backfill, Time::now()) };
        let outcome = match held.run(self.dispatcher()?, input, report.dry_run).await {
            Err(cause @ BusError::TooLarge) => {
                tracing::error!(id, account, %cause, "not stored");
                report.too_large += 1;
                return Ok(());
            }
            outcome => outcome?,
        };
        let is_new = outcome.reason.is_some() && outcome.earlier_reason.is_none();
        *match () {
            () if !outcome.sent.is_empty() => &mut report.routed,
            () if is_new && outcome.dropped => &mut report.dropped,
            () if is_new => &mut report.parked,
            () => &mut report.skipped,
        } += 1;
        Ok(())
    }
}

/// Stripe lists the newest first and we route the oldest first, so the pages wait in a temporary file.
/// Returns the file, and each page's offset and size.
async fn download(
    api: &EventsApi,
    since: Time,
    fetched: &mut u64,
    progress: Progress<'_>,
) -> anyhow::Result<(File, Vec<(u64, usize)>)> {
    let mut file = tempfile::tempfile().context("cannot make a temporary file")?;
    let (mut pages, mut offset) = (Vec::new(), 0);
    let mut after: Option<String> = None;
    loop {
        let body = api.page(since, after.as_deref()).await?;
        let page = Page::parse(&body)?;
        file.write_all(&body).context("cannot write a temporary file")?;
        pages.push((offset, body.len()));
        offset += body.len() as u64;
        *fetched += page.data.len() as u64;
        progress("fetching from Stripe", *fetched);
        let Some(last) = page.data.last().filter(|_| page.has_more) else {
            return Ok((file, pages));
        };
        let last = Event::parse(last.get().as_bytes())?.id.into_owned();
        if after.replace(last.clone()) == Some(last) {
            bail!("the Events API returned the same page twice: check STRIPE_API_BASE");
        }
    }
}
