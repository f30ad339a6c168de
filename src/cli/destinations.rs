//! `destinations`.

use std::collections::BTreeMap;

use serde_json::json;

use super::output::{self, Format, line};
use super::session::{self, Routes};
use crate::bus::records::state::Status;
use crate::config::source::Source;
use crate::ops::destinations::state;
use crate::text::some_of;

pub async fn run(format: &Format, source: Source) -> anyhow::Result<()> {
    let ops = session::open(source, Routes::Helpful).await?;
    let all = ops.destinations.statuses().await?;
    let mut backlogs = Vec::new();
    for status in &all {
        // From JetStream itself, so that it is true while no process delivers too.
        backlogs.push(ops.bus.backlogs.of(status).await?);
    }
    let width = |text: fn(&Status) -> &str| all.iter().map(|status| text(status).chars().count()).fold(7, usize::max);
    let names = width(|status| &status.destination);
    let subjects = width(|status| &status.subject);
    if !format.json && all.is_empty() {
        output::note("no process has delivered to any destination yet");
    } else if !format.json {
        line(format!("{:names$}  {:subjects$}  {:8} {:>7}", "NAME", "SUBJECT", "STATE", "BACKLOG"))?;
    }
    for (status, backlog) in all.iter().zip(backlogs) {
        let Status { destination: name, subject, .. } = status;
        let state = state(status);
        let error = status.unrecorded.as_ref().or(status.last_error.as_ref());
        let row = json!({
            "name": name,
            "subject": subject,
            "state": state,
            "backlog": backlog.events,
            "origin": status.origin,
            "oldest": backlog.oldest,
            "paused_since": status.paused,
            "last_success": status.last_success,
            "last_error": error,
            "off": status.off,
            "conflict": status.conflict,
            "failing_accounts": Vec::from_iter(status.failing.keys()),
            "failing_tags": failing_tags(status),
        });
        let detail = detail(status, state, error.cloned().unwrap_or_default());
        let words = format!("{name:names$}  {subject:subjects$}  {state:8} {:7}  {detail}", backlog.events);
        format.print(&row, [words.trim_end().into()])?;
    }
    Ok(())
}

/// The error of each laptop or preview whose last attempt failed. That leaves the destination's state as it is.
fn failing_tags(status: &Status) -> BTreeMap<&String, &String> {
    let queues = status.tags.iter().flat_map(|tags| &tags.listed);
    queues.filter_map(|(tag, queue)| Some((tag, queue.error.as_ref()?))).collect()
}

fn detail(status: &Status, state: &str, error: String) -> String {
    let tags = failing_tags(status);
    match (state, status.paused) {
        ("stale", _) => "no process reports on it".into(),
        ("off", _) => status.off.clone().unwrap_or_default(),
        ("conflict", _) => status.conflict.clone().unwrap_or_default(),
        ("paused", Some(since)) => format!("since {since}"),
        ("failing", _) if status.failing.is_empty() => error,
        ("failing", _) => format!("accounts: {}; last error: {error}", some_of(status.failing.keys(), 5)),
        _ => match tags.first_key_value() {
            None => String::new(),
            Some((tag, error)) if tag.is_empty() => format!("its listener fails: {error}"),
            Some((tag, error)) => format!("failing tags: {}; error of {tag}: {error}", some_of(tags.keys(), 5)),
        },
    }
}
