//! Checking one window of one list against the ledger, and routing what is missing.

use std::collections::HashSet;

use anyhow::Context;
use bytes::Bytes;

use super::lists::EventList;
use super::window::Window;
use crate::dispatch::entries;
use crate::ops::progress::NO_PROGRESS;
use crate::ops::query::CLOCK_SLACK;
use crate::ops::query::unledgered_messages::{EventKey, UnledgeredMessages};
use crate::ops::recover::intake::{Intake, Recovered};
use crate::stripe::api::with_account;
use crate::stripe::event::Event;
use crate::stripe::signature::{Signed, Verified};
use crate::telemetry::metrics::{self, accounts_label};

/// Stripe lists the newest first, and a batch is routed oldest first. It ends with the page that passes this size.
const BATCH_BYTES: usize = 2 << 20;

/// What a window has come to so far, which holds even if it then fails.
#[derive(Default)]
pub struct Found {
    pub recovered: u64,
    pub too_large: Option<String>,
    /// For the last recovered event: its API version and its endpoint's, where they differ.
    pub versions: Option<(String, String)>,
}

/// A listed event, and whether the ledger has a record of it.
type Listed = (Bytes, bool);

impl Intake<'_> {
    pub async fn check(&self, list: &EventList<'_>, window: Window, found: &mut Found) -> anyhow::Result<()> {
        let request = list.payload.events(window.from, Some(window.until));
        let mut pages = self.recovery.dispatcher.stripe.client.list(list.caller, request);
        let mut batch: Vec<Listed> = Vec::new();
        while let Some(page) = pages.next().await? {
            for item in page.items {
                let body = with_account(item, list.caller.connect, list.caller.context);
                if let Some(is_recorded) = self.needs_routing(&body, window).await? {
                    // A copy, so that one event does not keep its whole page in memory.
                    batch.push((Bytes::copy_from_slice(&body), is_recorded));
                }
            }
            if !pages.has_more() || batch.iter().map(|(body, _)| body.len()).sum::<usize>() > BATCH_BYTES {
                self.route(std::mem::take(&mut batch), window, found).await?;
            }
        }
        Ok(())
    }

    /// A record alone does not prove its messages, so each event is routed once more, as a repeat would be.
    async fn needs_routing(&self, body: &Bytes, window: Window) -> anyhow::Result<Option<bool>> {
        let bus = &self.recovery.bus;
        let event = Event::parse(body).context("Stripe listed something that is no event")?;
        let is_checked = event.created.is_some_and(|created| created < window.checked.secs());
        Ok(match entries::stored(bus, &self.account.id, &event.id).await? {
            None if event.is_ping() => None,
            None => Some(false),
            Some((_, entry)) if entry.state.is_removed() => None,
            Some((_, entry)) if entry.dropped => (!bus.settings.park_for.is_zero()).then_some(true),
            Some(_) => (!is_checked).then_some(true),
        })
    }

    async fn route(&self, batch: Vec<Listed>, window: Window, found: &mut Found) -> anyhow::Result<()> {
        let account = &self.account.id;
        let key = |(body, _): &Listed| Some(EventKey::of(account, &Event::parse(body).ok()?.id));
        let missing: HashSet<EventKey> = batch.iter().filter(|(_, is_recorded)| !is_recorded).filter_map(key).collect();
        let since = window.from.minus(CLOCK_SLACK);
        let held = match missing.is_empty() {
            true => UnledgeredMessages::default(),
            false => self.recovery.query.unledgered(since, |event| missing.contains(&event), NO_PROGRESS).await?,
        };
        for (body, _) in batch.iter().rev() {
            let signed = Verified::vouch(account, body).parse()?;
            match self.take(&signed, &held).await? {
                Recovered::TooLarge => found.too_large = Some(signed.event.id.to_string()),
                recovered if recovered.is_new() => self.note_recovered(&signed, found),
                _ => {}
            }
        }
        Ok(())
    }

    fn note_recovered(&self, signed: &Signed<'_>, found: &mut Found) {
        let event = &signed.event;
        let account = signed.account;
        let endpoint = self.endpoints.known().iter().find(|endpoint| endpoint.selects(event));
        let listed = event.api_version();
        let expected = endpoint.and_then(|endpoint| endpoint.api_version.as_deref());
        let differing = listed.as_deref().zip(expected).filter(|(listed, expected)| listed != expected);
        found.versions = differing.map(|(listed, expected)| (listed.into(), expected.into()));
        found.recovered += 1;
        metrics::get().recovered.get_or_create(&accounts_label(account.is_default())).inc();
        tracing::warn!(
            id = event.id.as_ref(),
            account = account.as_str(),
            "type" = event.kind.as_ref(),
            api_version = listed.as_deref(),
            endpoint_api_version = differing.map(|(_, expected)| expected),
            "recovered"
        );
    }
}
