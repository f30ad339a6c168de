//! What one receiver has been told, and from that what it should be told next. There is no I/O here, and no clock.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::bus::records::activity::HOUR;
use crate::clock::{DAY, Time};
use crate::ops::problems::{Kind, Problem, Problems, Severity};

/// After so many messages in an hour, only a new fault of the deployment's own gets another.
const STORM: usize = 4;
/// So that the record fits a message of NATS. Tenants' problems past this are counted in messages, and not followed.
const MAX_TENANTS_ENTRIES: usize = 1500;
const MAX_ENTRIES: usize = 2000;

#[derive(Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Journal {
    /// By the problem's key.
    entries: BTreeMap<String, Entry>,
    /// When the last few messages went.
    sent: BTreeSet<Time>,
    /// The process that is sending, and until when no other may.
    pub claim: Option<(String, Time)>,
    pub failure: Option<Failure>,
}

/// A problem that the receiver has heard of.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
struct Entry {
    title: String,
    account: Option<String>,
    phase: Phase,
    /// When the receiver last heard of it.
    told: Time,
    /// How often it has come back within a day of its end.
    relapses: u32,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Phase {
    Open,
    /// It has not been listed since then, and the receiver does not know yet.
    Gone(Time),
    Ended,
}

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Failure {
    pub cause: String,
    pub attempts: u32,
    pub retry_at: Time,
}

#[derive(Default)]
pub struct News<'a> {
    pub begun: Vec<&'a Problem>,
    pub lasting: Vec<&'a Problem>,
    /// Each one's key and title.
    pub ended: Vec<(String, String)>,
}

impl Journal {
    /// Notes which problems have gone, or come back before anyone was told of their end.
    pub fn observe(&mut self, problems: &Problems, is_removed: impl Fn(&str) -> bool, now: Time) {
        let listed: BTreeSet<String> = problems.all.iter().map(Problem::key).collect();
        for (key, entry) in &mut self.entries {
            entry.phase = match entry.phase {
                Phase::Gone(_) if listed.contains(key) => Phase::Open,
                Phase::Open if problems.is_whole && !listed.contains(key) => Phase::Gone(now),
                phase => phase,
            };
        }
        self.entries.retain(|_, entry| {
            let is_forgotten = entry.phase == Phase::Ended && now.after(entry.told) > DAY;
            !is_forgotten && !entry.account.as_deref().is_some_and(&is_removed)
        });
    }

    /// What to send now, if anything. `after` is how long a problem must last, and must then stay away.
    pub fn news<'a>(&self, problems: &'a Problems, after: Duration, now: Time) -> Option<News<'a>> {
        let open = |problem: &Problem| self.entries.get(&problem.key()).filter(|entry| entry.phase != Phase::Ended);
        let worth_telling = problems.all.iter().filter(|problem| problem.kind.severity() != Severity::Notice);
        let (mut lasting, mut begun): (Vec<&Problem>, Vec<&Problem>) =
            worth_telling.partition(|problem| open(problem).is_some());

        let is_due = |problem: &&&Problem| now.after(problem.since) >= after && self.has_room_for(problem);
        let due: Vec<&Problem> = begun.iter().filter(is_due).copied().collect();
        // Others of its kind go with one that is due, so that an outage which reaches tenants one by one is one message.
        let kinds: BTreeSet<Kind> = due.iter().map(|problem| problem.kind).collect();
        begun.retain(|problem| kinds.contains(&problem.kind));
        if lasting.iter().filter_map(|problem| open(problem)).all(|entry| now.after(entry.told) < DAY) {
            lasting.clear();
        }
        // Each relapse doubles the wait, so a flapping problem soon stays open.
        let has_ended = |entry: &Entry| match entry.phase {
            Phase::Gone(since) => now.after(since) >= after.saturating_mul(1 << entry.relapses.min(20)).min(DAY),
            Phase::Open | Phase::Ended => false,
        };
        let ended = self.entries.iter().filter(|(_, entry)| has_ended(entry));
        let ended: Vec<_> = ended.map(|(key, entry)| (key.clone(), entry.title.clone())).collect();

        let is_urgent = due.iter().any(|problem| problem.kind.severity() == Severity::Fault && !problem.is_a_tenants());
        let is_storm = self.sent.iter().filter(|time| now.after(**time) < HOUR).count() >= STORM;
        let is_too_soon = self.sent.last().is_some_and(|last| now.after(*last) < after)
            || self.failure.as_ref().is_some_and(|failure| now < failure.retry_at);
        let is_empty = begun.is_empty() && lasting.is_empty() && ended.is_empty();
        (!is_empty && !is_too_soon && (is_urgent || !is_storm)).then_some(News { begun, lasting, ended })
    }

    fn has_room_for(&self, problem: &Problem) -> bool {
        let most = if problem.is_a_tenants() { MAX_TENANTS_ENTRIES } else { MAX_ENTRIES };
        self.entries.len() < most || self.entries.contains_key(&problem.key())
    }

    /// The receiver has accepted the news.
    pub fn told(&mut self, news: &News<'_>, now: Time) {
        for problem in news.begun.iter().chain(&news.lasting) {
            if self.has_room_for(problem) {
                let earlier = self.entries.get(&problem.key());
                let relapses = earlier.map_or(0, |entry| entry.relapses + u32::from(entry.phase == Phase::Ended));
                let title = problem.title.clone();
                let account = problem.account.clone();
                self.entries.insert(problem.key(), Entry { title, account, phase: Phase::Open, told: now, relapses });
            }
        }
        for (key, _) in &news.ended {
            if let Some(entry) = self.entries.get_mut(key) {
                entry.phase = Phase::Ended;
                entry.told = now;
            }
        }
        self.sent.insert(now);
        self.sent = self.sent.iter().rev().take(STORM).copied().collect();
        self.failure = None;
    }

    /// Takes over what a process told the receiver while it could not store that.
    pub fn merge(&mut self, unstored: &Self) {
        for (key, entry) in &unstored.entries {
            if self.entries.get(key).is_none_or(|stored| stored.told <= entry.told) {
                self.entries.insert(key.clone(), entry.clone());
            }
        }
        self.sent.extend(&unstored.sent);
        self.failure.clone_from(&unstored.failure);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const AFTER: Duration = Duration::from_secs(300);

    fn failing(account: &str, since: i64) -> Problem {
        Problem::new(Kind::DestinationFailing, Time::from_secs(since), "Failing", "", "").of_account(account)
    }

    /// Looks every `step` seconds. Each message is its time, and how many problems have begun, last and have ended.
    fn messages(secs: i64, step: usize, listed: impl Fn(i64) -> Vec<Problem>) -> Vec<(i64, [usize; 3])> {
        let mut journal = Journal::default();
        let mut sent = Vec::new();
        for second in (0..secs).step_by(step) {
            let problems = Problems { all: listed(second), is_whole: true };
            let now = Time::from_secs(second);
            journal.observe(&problems, |_| false, now);
            if let Some(news) = journal.news(&problems, AFTER, now) {
                journal.told(&news, now);
                sent.push((second, [news.begun.len(), news.lasting.len(), news.ended.len()]));
            }
        }
        assert!(serde_json::to_vec(&journal).unwrap().len() < 1 << 19);
        sent
    }

    #[test]
    fn a_problem_is_told_once_it_has_lasted_then_each_day_and_when_it_has_stayed_away() {
        let until = |end: i64| move |now: i64| Vec::from_iter((now < end).then(|| failing("default", 0)));
        assert_eq!(messages(2000, 10, until(290)), []);
        assert_eq!(
            messages(200_000, 10, until(100_000)),
            [(300, [1, 0, 0]), (86_700, [0, 1, 0]), (100_300, [0, 0, 1])]
        );
    }

    #[test]
    fn a_notice_is_never_told() {
        let stray = Problem::new(Kind::StrayRequests, Time::default(), "", "", "");
        assert_eq!(messages(2000, 10, |_| vec![stray.clone()]), []);
    }

    #[test]
    fn any_number_of_tenants_that_fail_together_make_one_message_and_one_at_the_end() {
        for tenants in [1000, 5000] {
            let listed = |now: i64| {
                let all = (0..tenants).map(|n| failing(&format!("t{n}"), n % 200));
                all.filter(|problem| problem.since.secs() <= now && now < 1200).collect()
            };
            let followed = (tenants as usize).min(MAX_TENANTS_ENTRIES);
            assert_eq!(messages(3000, 100, listed), [(300, [tenants as usize, 0, 0]), (1500, [0, 0, followed])]);
        }
    }

    #[test]
    fn a_trickle_of_tenants_becomes_a_digest_which_does_not_hold_up_a_fault_of_ones_own() {
        let listed = |now: i64| {
            let tenants = (0..=now / 400).map(|n| failing(&format!("t{n}"), n * 400));
            tenants.chain((now >= 2400).then(|| failing("default", 2400))).collect()
        };
        let times: Vec<i64> = messages(3800, 10, listed).into_iter().map(|(time, _)| time).collect();
        assert_eq!(times, [300, 700, 1100, 1500, 2700]);
    }

    #[test]
    fn a_flapping_handler_makes_a_few_messages_a_day_however_fast_it_flaps() {
        for half in [60, 320, 700, 1800, 7200] {
            let listed = |now: i64| Vec::from_iter((now / half % 2 == 0).then(|| failing("default", now - now % half)));
            let sent = messages(86_000, 20, listed).len();
            assert!(sent <= 11 && (sent > 0) == (half > 300), "{sent} messages at {half} s");
        }
    }

    #[test]
    fn a_problem_does_not_end_because_the_state_cannot_be_read() {
        let mut journal = Journal::default();
        let at = Time::from_secs;
        let listed = Problems { all: vec![failing("default", 0)], is_whole: true };
        journal.told(&journal.news(&listed, AFTER, at(300)).unwrap(), at(300));
        journal.observe(&Problems::default(), |_| false, at(400));
        assert!(journal.news(&Problems::default(), AFTER, at(9000)).is_none());
    }
}
