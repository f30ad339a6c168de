//! Finding the streams that hold some subjects.
//!
//! In a cluster, a list of all streams waits for each one whose server is down, even if it is someone else's. So
//! names are asked for first, which the cluster's leader knows by itself.

use std::collections::HashSet;
use std::time::Duration;

use futures_util::{StreamExt, TryStreamExt, stream};
use serde_json::json;

use super::api::Api;
use super::error::BusError;
use super::names;
use super::stream_info::StreamInfo;

/// Up to this many subjects are looked up one by one.
const FEW: usize = 8;
const AT_ONCE: usize = 32;
/// For a stream that may not hold any of the subjects.
const SHORT_WAIT: Duration = Duration::from_millis(500);

impl Api {
    /// The stream `own` if it exists, and every other that covers one of `subjects`.
    pub(in crate::bus) async fn streams_for(&self, own: &str, subjects: &[&str]) -> Result<Vec<StreamInfo>, BusError> {
        let mut found = Vec::from_iter(self.stream(own).await?);
        let mut left = uncovered_by(&found, subjects);
        if left.len() > FEW {
            let mut names = self.stream_names(common_pattern(&left)).await?;
            names.retain(|name| name != own);
            let ask = |name: String| async move { tokio::time::timeout(SHORT_WAIT, self.stream(&name)).await? };
            let answers: Vec<_> = stream::iter(names).map(ask).buffered(AT_ONCE).collect().await;
            let is_complete = answers.iter().all(Result::is_ok);
            found.extend(answers.into_iter().flatten().flatten().filter(|info| covered(info, &left).next().is_some()));
            left = if is_complete { Vec::new() } else { uncovered_by(&found, &left) };
        }
        let asked: Vec<_> = left.iter().map(|subject| self.stream_names((*subject).to_owned())).collect();
        let mut names: Vec<String> = stream::iter(asked).buffered(AT_ONCE).try_concat().await?;
        names.sort();
        names.dedup();
        for name in names {
            found.retain(|info| info.name() != name);
            found.extend(self.stream(&name).await?);
        }
        found.sort_by(|a, b| a.name().cmp(b.name()));
        Ok(found)
    }

    /// Of the streams that cover some of `pattern`.
    pub(in crate::bus) async fn stream_names(&self, pattern: String) -> Result<Vec<String>, BusError> {
        let names = self.list("STREAM.NAMES", json!({"subject": pattern}), "streams").await?;
        Ok(serde_json::from_value(names.into())?)
    }
}

/// A pattern that covers all of `subjects`.
fn common_pattern(subjects: &[&str]) -> String {
    let mut firsts = subjects.iter().map(|subject| subject.split_once('.').map(|(first, _)| first));
    match firsts.next().flatten() {
        Some(first) if firsts.all(|other| other == Some(first)) => format!("{first}.>"),
        _ => ">".into(),
    }
}

/// Linear even when a stream lists thousands of literal subjects.
pub(in crate::bus) fn covered<'s>(info: &StreamInfo, subjects: &[&'s str]) -> impl Iterator<Item = &'s str> {
    let (patterns, literal): (HashSet<&str>, HashSet<&str>) =
        info.subjects().partition(|subject| subject.contains(['*', '>']));
    let is_covered = move |subject: &&str| {
        literal.contains(subject) || patterns.iter().any(|pattern| names::covers(pattern, subject))
    };
    subjects.iter().copied().filter(is_covered)
}

/// The subjects that none of `streams` covers.
pub(in crate::bus) fn uncovered_by<'s>(streams: &[StreamInfo], subjects: &[&'s str]) -> Vec<&'s str> {
    let covered_subjects: HashSet<&str> = streams.iter().flat_map(|info| covered(info, subjects)).collect();
    subjects.iter().copied().filter(|subject| !covered_subjects.contains(subject)).collect()
}
