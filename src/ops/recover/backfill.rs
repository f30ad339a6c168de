//! Routing what Stripe's Events API has and the bus lacks.

use std::collections::BTreeMap;
use std::io::{Read, Seek, SeekFrom, Write};
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use serde::Serialize;
use tempfile::SpooledTempFile;

use super::Recovery;
use super::endpoints::{self, Endpoints};
use super::intake::{Intake, Recovered};
use crate::clock::{Time, rough};
use crate::dispatch::entries;
use crate::ops::progress::Progress;
use crate::ops::query::{CLOCK_SLACK, State};
use crate::ownership::{Input, Origin};
use crate::stripe::account_id::AccountId;
use crate::stripe::accounts::Account;
use crate::stripe::api::{Caller, Client, Page, Payload, RETENTION, one_for_each_mode, with_account};
use crate::stripe::event::Event;
use crate::stripe::signature::{Signed, Verified};

/// `--since 30d` is a moment older by the time that it is checked.
const START_UP: Duration = Duration::from_secs(2);

pub struct Request<'a> {
    /// With the keys to use. The events of each key's mode are fetched.
    pub account: &'a Account,
    /// They are `STRIPE_API_KEY`, which may be the default account's and not this one's.
    pub has_borrowed_keys: bool,
    pub connect: Option<&'a str>,
    pub context: Option<&'a str>,
    pub payload: Payload,
    pub since: Time,
    pub dry_run: bool,
    pub force: bool,
    pub learn_only: bool,
}

#[derive(Default, Serialize)]
pub struct Report {
    pub dry_run: bool,
    pub since: Time,
    pub fetched: u64,
    /// The bus held these already, routed or parked.
    pub skipped: u64,
    /// No endpoint of the account selects these, so only their tags and links are kept.
    pub unselected: u64,
    pub routed: u64,
    pub parked: u64,
    /// Unroutable, with `PARK_FOR=0`.
    pub dropped: u64,
    /// Over the size limit of NATS, and so not stored.
    pub too_large: u64,
    /// With `learn_only`: read for their tags and links.
    pub learnt: u64,
    /// How many of the routed and parked events are in each API version.
    pub api_versions: BTreeMap<String, u64>,
    /// The versions that the account's endpoints are set to, where those are named.
    pub endpoint_api_versions: Vec<String>,
}

impl Report {
    fn add(&mut self, recovered: Recovered, event: &Event<'_>) {
        *match recovered {
            Recovered::Routed => &mut self.routed,
            Recovered::Parked => &mut self.parked,
            Recovered::Dropped => &mut self.dropped,
            Recovered::Held => &mut self.skipped,
            Recovered::Unselected => &mut self.unselected,
            Recovered::TooLarge => &mut self.too_large,
        } += 1;
        if let Some(version) = event.api_version().filter(|_| recovered.is_new()) {
            *self.api_versions.entry(version.into_owned()).or_default() += 1;
        }
    }
}

pub fn is_beyond_stripe(since: Time) -> bool {
    since.elapsed() > RETENTION + START_UP
}

impl Recovery {
    pub async fn backfill(&self, request: &Request<'_>, progress: Progress<'_>) -> anyhow::Result<Report> {
        let since = request.since.max(Time::now().minus(RETENTION));
        let dispatcher = &self.dispatcher;
        let Request { account, dry_run, .. } = *request;
        if request.learn_only {
            let follows = dispatcher.routes.load().follows();
            ensure!(follows, "no route has `follow`, `thin` or `untagged`, so there is nothing to learn");
        } else if !request.force {
            self.check_memory(since).await?;
        }
        let mut report = Report { dry_run, since, ..Report::default() };
        let (mut file, pages) =
            download(&dispatcher.stripe.client, request, since, &mut report.fetched, progress).await?;
        let held = match request.learn_only {
            true => None,
            false => Some(self.query.unledgered(since.minus(CLOCK_SLACK), |_| true, progress).await?),
        };
        let table = dispatcher.routes.load_full();
        let mut contexts = endpoints::contexts(account, &table);
        contexts.extend(request.context);
        let endpoints = Endpoints::new(&dispatcher.stripe.client, account, contexts);
        let has_ledger = self.query.has_ledger().await?;
        let intake = Intake { recovery: self, account, endpoints, origin: Origin::Backfill, dry_run, has_ledger };
        if let Some(newest) = pages.first().filter(|_| request.has_borrowed_keys && request.connect.is_none()) {
            self.check_not_defaults(&read_page(&mut file, *newest)?, &account.name).await?;
        }
        let mut done = 0;
        for place in pages.into_iter().rev() {
            for item in read_page(&mut file, place)?.items.into_iter().rev() {
                let body = with_account(item, request.connect, request.context);
                let signed = Verified::vouch(&account.id, &body).parse()?;
                let result = match &held {
                    Some(held) => intake.take(&signed, held).await.map(|taken| report.add(taken, &signed.event)),
                    None => self.learn(&signed, &mut report).await,
                };
                result.with_context(|| {
                    format!("backfill stopped at {} after {done} events; running it again is safe", signed.event.id)
                })?;
                done += 1;
                progress("routing", done);
            }
        }
        let endpoints = intake.endpoints.known().iter();
        report.endpoint_api_versions = endpoints.filter_map(|endpoint| endpoint.api_version.clone()).collect();
        Ok(report)
    }

    /// With the routers' settings, a command would otherwise store the platform's events as a tenant's.
    async fn check_not_defaults(&self, page: &Page, name: &str) -> anyhow::Result<()> {
        for item in &page.items {
            let id = Event::parse(item)?.id;
            ensure!(
                entries::stored(&self.bus, &AccountId::DEFAULT, &id).await?.is_none(),
                "{name} has no API key of its own, and STRIPE_API_KEY lists {id}, which is the default account's: \
                 give {name} a key"
            );
        }
        Ok(())
    }

    async fn learn(&self, signed: &Signed<'_>, report: &mut Report) -> anyhow::Result<()> {
        if !report.dry_run {
            self.dispatcher.dispatch(Input::new(signed, Origin::Learn, Time::now())).await?;
        }
        report.learnt += 1;
        Ok(())
    }

    /// Refuses a span of which the bus may have forgotten some: those events would be delivered again.
    pub async fn check_memory(&self, since: Time) -> anyhow::Result<()> {
        for source in self.query.sources(&[State::Routed]).await? {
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
            let name = info.name();
            bail!("stream {name} {cause}, so delivered events could be sent again: shorten --since, or add --force");
        }
        Ok(())
    }
}

fn read_page(file: &mut SpooledTempFile, (offset, size): (u64, usize)) -> anyhow::Result<Page> {
    let mut page = vec![0; size];
    file.seek(SeekFrom::Start(offset))
        .and_then(|_| file.read_exact(&mut page))
        .context("cannot read a temporary file")?;
    Ok(Page::parse(page.into())?)
}

/// Stripe lists the newest first and we route the oldest first, so the pages wait in a temporary file.
/// Returns the file, and each page's offset and size.
async fn download(
    client: &Client,
    request: &Request<'_>,
    since: Time,
    fetched: &mut u64,
    progress: Progress<'_>,
) -> anyhow::Result<(SpooledTempFile, Vec<(u64, usize)>)> {
    let in_memory = tempfile::tempfile().map(|_| 0).unwrap_or_else(|cause| {
        tracing::warn!(%cause, "TMPDIR is not writable, so the fetched events are kept in memory");
        usize::MAX
    });
    let mut file = SpooledTempFile::new(in_memory);
    let mut pages = Vec::new();
    let mut offset = 0;
    let Request { account, connect, context, payload, .. } = *request;
    for key in one_for_each_mode(&account.api_keys) {
        let caller = Caller { account: &account.id, key, connect, context, tries: 8, timeout: Duration::from_secs(60) };
        let mut list = client.list(caller, payload.events(since, None));
        while let Some(page) = list.next().await.context("cannot list Stripe's events")? {
            file.write_all(&page.body).context("cannot write a temporary file")?;
            pages.push((offset, page.body.len()));
            offset += page.body.len() as u64;
            *fetched += page.items.len() as u64;
            progress("fetching from Stripe", *fetched);
        }
    }
    Ok((file, pages))
}
