//! What counts as a problem. There is no I/O here, and no clock.

use std::collections::BTreeSet;
use std::time::Duration;

use super::dead::DeadCounts;
use super::facts::{Asking, Facts, Nats, Process};
use super::kind::{Kind, Scope};
use super::problem::{Problem, quoted};
use crate::bus::accounts::last_seen;
use crate::bus::records::activity::{Activity, HOUR};
use crate::bus::records::lookups::LookupFailure;
use crate::bus::records::state::Status;
use crate::bus::streams::mixed_versions::MixedVersions;
use crate::clock::{DAY, Time, rough};
use crate::ingress::Refusal;
use crate::ops::activity::{DROPPED, ROUTED};
use crate::ops::destinations::state_at;
use crate::ops::query::attention;
use crate::ops::query::groups::Groups;
use crate::routing::Reason;
use crate::stripe::account_id::{AccountId, name_in};
use crate::text::{count, pairs};

const LONG_PAUSE: Duration = Duration::from_hours(4);
/// Anyone can send a request that only looks signed, so fewer than these mean nothing. Stripe retries, and gets there.
const ENOUGH_REQUESTS: u64 = 3;
const MAX_SITES: usize = 20;

pub(super) fn find(facts: &Facts, now: Time) -> Vec<Problem> {
    let mut all = of_nats(&facts.nats, facts.asking.is_some(), now);
    if let Some(cause) = facts.unread.as_ref().filter(|_| facts.nats.obstacles.is_empty()) {
        let remedy = "If this lasts, let the NATS user publish to `$JS.API.>`, and read the server's log.";
        all.push(Problem::new(Kind::StateUnreadable, now, "Some problems cannot be looked for", cause, remedy));
    }
    all.extend(facts.destinations.iter().flat_map(|status| of_destination(status, &facts.dead, now)));
    all.extend(of_dead_letters(&facts.dead));
    all.extend(of_parked(&facts.parked));
    all.extend(facts.accounts.iter().flat_map(|(id, activity)| of_account(id, activity, now)));
    all.extend(of_requests(&facts.activity, &all, now));
    all.extend(facts.lookups.iter().map(of_lookup));
    all.extend(facts.versions.iter().map(of_versions));
    all.extend(facts.asking.iter().flat_map(|asking| of_reconciling(asking, now)));
    all.extend(of_process(&facts.process, now));
    let noted = facts.notes.iter().flat_map(|note| &note.problems);
    all.extend(noted.filter(|noted| noted.kind.scope() == Scope::Process || facts.asking.is_none()).cloned());

    let mut keys = BTreeSet::new();
    all.retain(|problem| keys.insert(problem.key()));
    for problem in &mut all {
        let key = problem.key();
        let starts = facts.notes.iter().map(|note| &note.starts).chain([&facts.starts]);
        problem.since = starts.filter_map(|starts| starts.get(&key).copied()).fold(problem.since, Time::min);
    }
    all.sort_by_key(|problem| (problem.kind, problem.is_a_tenants()));
    all
}

fn of_nats(nats: &Nats, is_router: bool, now: Time) -> Vec<Problem> {
    let mut problems = Vec::new();
    let mut obstacles = nats.obstacles.clone();
    let mut filling = |subject: &str, cause: String, remedy: &str| {
        let problem = Problem::new(Kind::NatsNearlyFull, now, "NATS is nearly full", &cause, remedy);
        problems.extend(is_router.then(|| problem.about(subject)));
    };
    for stream in &nats.nearly_full {
        filling(stream, format!("stream {stream} is over 80% full"), "Clear any backlog, or raise its `max_bytes`.");
    }
    if let Some((used, limit)) = nats.storage {
        let stored = format!("NATS holds {used} of the {limit} bytes that it may");
        // NATS refuses a message that would go past the limit, so a full store stops short of it.
        if limit.saturating_sub(used) < (limit / 8).min(1 << 20) {
            obstacles.push(stored);
        } else if used > limit / 5 * 4 {
            let remedy = "Clear any backlog, or raise the NATS account's limit or the server's `max_file_store`.";
            filling("", format!("{stored}, which is over 80%"), remedy);
        }
    }
    obstacles.dedup();
    if !obstacles.is_empty() {
        let (title, remedy) = match nats.is_connected {
            true => ("NATS is unable to store", "Mend that in NATS, or give it more room."),
            false => ("NATS is down", "Start NATS, or correct `NATS_URL` and its credentials."),
        };
        let remedy = format!("{remedy} Until then events get 500, and Stripe sends live ones again for three days.");
        problems.push(Problem::new(Kind::NatsDown, now, title, &obstacles.join("; "), &remedy));
    }
    if let Some(cause) = &nats.parking_obstacle {
        let remedy = "Replay or discard parked events, or raise `PARK_MAX_BYTES`. Until then an event that no route \
                      takes gets 500, and Stripe sends it again.";
        let problem = Problem::new(Kind::ParkingFull, now, "Events cannot be parked", cause, remedy);
        problems.push(problem.see("/parked", &[]));
    }
    problems
}

/// One that is stale or behind dates from when that is noticed, so that the end of an outage sets off no alert.
fn of_destination(status: &Status, dead: &DeadCounts, now: Time) -> Vec<Problem> {
    let name = status.destination.as_str();
    let problem = |kind: Kind, since: Time, state: &str, cause: &str, remedy: &str| {
        let title = format!("The destination {} is {state}", quoted(name));
        Problem::new(kind, since, title, cause, remedy).about(name).see("/destination", &[("destination", name)])
    };
    let waiting = format!("its backlog is {}", count(status.backlog, "event"));
    let one = match state_at(status, now) {
        "stale" => {
            let kind = if status.backlog > 0 { Kind::DestinationOff } else { Kind::DestinationUnused };
            let cause =
                format!("no process has reported on it for {}, and {waiting}", rough(now.after(status.updated)));
            Some(problem(kind, now, "stale", &cause, "Start a process that has its file."))
        }
        "off" => status.off.as_ref().map(|cause| {
            problem(Kind::DestinationOff, now, "off", cause, "Mend the cause. Its events wait meanwhile.")
        }),
        "conflict" => status.conflict.as_ref().map(|cause| {
            problem(Kind::DestinationOff, now, "in conflict", cause, "Give every process the same file for that name.")
        }),
        "paused" => status.paused.filter(|since| now.after(*since) >= LONG_PAUSE).map(|since| {
            problem(Kind::DestinationPaused, since, "still paused", &waiting, "Resume it once its handler is ready.")
        }),
        _ => {
            let remedy = "Mend its handler or its file. Delivery then goes on by itself.";
            let failing = |since: Time, cause: &str| problem(Kind::DestinationFailing, since, "failing", cause, remedy);
            let has_dead = |account: &String| dead.contains_key(&(name.to_owned(), AccountId::stored(account)));
            let accounts = status.failing.iter().filter(|(account, failure)| !failure.idle || has_dead(account));
            let mut problems: Vec<Problem> = accounts
                .map(|(id, failure)| failing(failure.since.unwrap_or(failure.time), &failure.error).of_account(id))
                .collect();
            if status.more_failing > 0 {
                let cause = format!("it fails for {} too", count(status.more_failing, "more account"));
                problems.push(failing(now, &cause));
            }
            if let Some(cause) = &status.unrecorded {
                problems.insert(0, problem(Kind::DestinationFailing, now, "failing", cause, "Mend that in NATS."));
            }
            if let Some(age) = status.lateness(now).filter(|_| problems.is_empty()) {
                let cause = format!("{waiting}, and the oldest has waited for {}", rough(age));
                let remedy =
                    "See whether its handler keeps refusing that event. If not, raise `concurrency` or `rate`.";
                problems.push(problem(Kind::DestinationBehind, now, "behind", &cause, remedy));
            }
            return problems;
        }
    };
    Vec::from_iter(one)
}

fn of_dead_letters(dead: &DeadCounts) -> impl Iterator<Item = Problem> {
    dead.iter().map(|((name, account), dead)| {
        let title = format!("The destination {} has {}", quoted(name), count(dead.letters, "dead letter"));
        let remedy = "Mend the cause and run `replay --dead`, or discard them.";
        let problem = Problem::new(Kind::DeadLetters, dead.first, title, &dead.last_error, remedy);
        problem.about(name).of_account(account).see("/dead", &[("destination", name), ("account", account)])
    })
}

/// One for each of the most frequent unknown sites, and one for each reason that the other events have.
fn of_parked(parked: &Groups) -> Vec<Problem> {
    let problem = |reason: Reason, since: Time, title: String, cause: &str| {
        let problem = Problem::new(Kind::ParkedEvents, since, title, cause, attention::remedy(reason, true));
        problem.see("/parked", &[("reason", reason.name()), ("attention", "yes")])
    };
    let mut sites = parked.unknown_sites();
    sites.truncate(MAX_SITES);
    let mut problems = Vec::new();
    for site in &sites {
        let tags = pairs(&site.name.tags, ", ");
        let title = format!("The unknown site {} has {}", quoted(&tags), count(site.events, "parked event"));
        let unknown = problem(Reason::UnknownSite, site.first_seen, title, Reason::UnknownSite.meaning());
        problems.push(unknown.about(&tags).of_account(&site.name.account));
    }
    let mut groups = parked.list();
    groups.retain(|group| group.attention);
    for alike in groups.chunk_by(|a, b| a.reason == b.reason) {
        let reason = alike[0].reason;
        let listed = sites.iter().filter(|_| reason == Reason::UnknownSite).map(|site| site.events).sum();
        let events = alike.iter().map(|group| group.count).sum::<u64>().saturating_sub(listed);
        let since = alike.iter().map(|group| group.oldest).min().unwrap_or_default();
        let title = format!("The reason `{}` has {}", reason.name(), count(events, "parked event"));
        let hint = alike.iter().find_map(|group| group.hint.as_deref());
        let mut found = problem(reason, since, title, hint.unwrap_or(reason.meaning())).about(reason.name());
        if hint.is_some() {
            found.remedy = attention::MISTYPED_KEY.into();
        }
        problems.extend((events > 0).then_some(found));
    }
    problems
}

fn of_account(id: &str, activity: &last_seen::Activity, now: Time) -> Vec<Problem> {
    let accepted = activity.last_event.as_ref().map(|event| event.time);
    let mut problems = Vec::new();
    for refusal in Refusal::ALL {
        let Some(streak) = activity.refusals.get(refusal.name()) else { continue };
        let (kind, least) = match refusal {
            Refusal::OverQuota => (Kind::OverQuota, 1),
            Refusal::InvalidSignature => (Kind::SignaturesFailing, ENOUGH_REQUESTS),
            Refusal::PublishFailed | Refusal::InvalidEvent => (Kind::WebhooksRefused, 1),
            _ => (Kind::WebhooksRefused, ENOUGH_REQUESTS),
        };
        if streak.requests >= least && streak.goes_on(accepted, now) {
            let title = format!("Webhooks get `{}`", refusal.name());
            problems
                .push(Problem::new(kind, streak.since, title, &streak.cause, advice(refusal)).about(refusal.name()));
        }
    }
    let silence = accepted.zip(activity.rhythm.as_ref()).and_then(|(last, rhythm)| rhythm.silence(last, now));
    if let Some(silence) = silence.filter(|_| problems.is_empty()) {
        let length = rough(silence.length);
        let usual = rough(silence.usual);
        let cause = format!("the last event came {length} ago, and the longest recent gap was {usual}");
        let remedy = "Check the endpoint in Stripe's dashboard, and the way from there to the router.";
        problems.push(Problem::new(Kind::AccountSilent, silence.since, "No webhooks arrive", &cause, remedy));
    }
    problems.into_iter().map(|problem| problem.of_account(id).see("/accounts", &[("name", name_in(id))])).collect()
}

/// What all processes have counted, whatever its account. A refusal that is among the problems `found` is left out.
fn of_requests(activity: &Activity, found: &[Problem], now: Time) -> Vec<Problem> {
    let mut problems = Vec::new();
    if let Some((events, last)) = activity.recent(DROPPED, DAY, now) {
        let title = format!("{} got 200 and could not be kept in the last day", count(events, "unroutable event"));
        let remedy = "With parking on, `backfill` fetches them again.";
        problems.push(Problem::new(Kind::EventsDropped, last, title, "`PARK_FOR` was 0", remedy));
    }
    for refusal in Refusal::ALL {
        let name = refusal.name();
        // Stripe tries again within the hour, so a refusal that has stopped for longer needs nobody.
        let Some((requests, last)) = activity.recent(name, HOUR, now) else { continue };
        let is_all_refused = requests >= ENOUGH_REQUESTS && activity.latest.get(ROUTED) < Some(&last);
        let kind = match refusal {
            Refusal::WrongPath if is_all_refused => Kind::WebhooksRefused,
            // Only an account's own requests get these, and its own record tells whether they go on.
            Refusal::OverQuota | Refusal::PublishFailed | Refusal::InvalidEvent => continue,
            _ if found.iter().any(|problem| problem.account.is_some() && problem.subject == name) => continue,
            _ => Kind::StrayRequests,
        };
        let title = format!("{} got `{name}` in the last day", count(requests, "request"));
        let cause = match kind {
            Kind::StrayRequests => "anyone can send such requests, so a few mean nothing",
            _ => "they look signed, and no event has been routed since",
        };
        problems.push(Problem::new(kind, last, title, cause, advice(refusal)).about(name));
    }
    problems
}

fn advice(refusal: Refusal) -> &'static str {
    match refusal {
        Refusal::InvalidSignature => "Check the signing secret. The log's `refused` lines have each cause.",
        Refusal::InvalidEvent => "Find out who signs bodies that are no Stripe events with this secret.",
        Refusal::TooLarge => "Raise `MAX_BODY_BYTES`, and the `max_payload` of NATS.",
        Refusal::PublishFailed => "Mend the cause. Stripe sends the events again, and this ends with the next one.",
        Refusal::Timeout => "Check the proxy in front of the router, or raise `BODY_TIMEOUT`.",
        Refusal::Overloaded => "Raise `MAX_CONNECTIONS` or `MAX_BUFFERED_BYTES`, or run more routers.",
        Refusal::WrongPath => "Correct the endpoint's URL in Stripe. The log names the right path.",
        Refusal::OverQuota => "Clear its backlog, dead letters and parked events, or give it more room.",
    }
}

fn of_lookup(failure: &LookupFailure) -> Problem {
    let LookupFailure { account, event, cause, time, .. } = failure;
    let cause = format!("{} stays parked: {cause}", quoted(event));
    let remedy = "Mend the cause, and run `replay --parked` to ask again at once.";
    let problem = Problem::new(Kind::LookupsFailing, *time, "Look-ups are failing", &cause, remedy);
    problem.of_account(account).see("/event", &[("id", event), ("account", account)])
}

fn of_versions(mixed: &MixedVersions) -> Problem {
    let MixedVersions { account, subject, versions: [one, other], since, .. } = mixed;
    let cause = format!("Stripe sends {} and {}, and {subject} gets whichever comes first", quoted(one), quoted(other));
    let remedy = "Give that route an `api_version`, or disable one of the two endpoints.";
    let problem = Problem::new(Kind::MixedApiVersions, *since, "Events come in two API versions", &cause, remedy);
    problem.about(subject).of_account(account)
}

fn of_reconciling(asking: &Asking, now: Time) -> Vec<Problem> {
    let mut problems = Vec::new();
    for (account, record) in &asking.reconciled {
        for (name, list) in record.active() {
            let mut add = |kind: Kind, since: Time, title: &str, cause: String, remedy: &str| {
                let problem = Problem::new(kind, since, title, &format!("{name} events: {cause}"), remedy);
                problems.push(problem.about(name).of_account(account).see("/#stripe", &[]));
            };
            let unchecked = now.after(list.checked);
            if let Some(trouble) = list.trouble_at(now) {
                let remedy = "Run `doctor` to check the key. Until then a missed event could go unnoticed.";
                add(Kind::ReconcilingFailing, now, "Reconciling is failing", trouble.into(), remedy);
            } else if asking.settings.is_reconcile_behind(unchecked) {
                let cause = format!("they were checked up to {} ago", rough(unchecked));
                add(Kind::ReconcilingBehind, now, "Reconciling is behind", cause, "See that a router is running.");
            }
            if let Some(last) = list.last_recovered.filter(|last| now.after(*last) < HOUR) {
                let cause = "Stripe lists some that no webhook had brought".into();
                let remedy = "Nothing is lost. Look at the endpoint's deliveries in Stripe's dashboard for the cause.";
                add(Kind::EventsRecovered, last, "Events were recovered in the last hour", cause, remedy);
            }
        }
    }
    problems
}

pub(super) fn of_process(process: &Process, now: Time) -> Vec<Problem> {
    let in_log = "The log names the cause. The NATS user must be allowed to publish to `$JS.API.>`.";
    let mut problems = Vec::new();
    for (files, time) in &process.refused_files {
        let cause = "a file is invalid, and only its last good version, if it has one, is in use";
        let remedy = "Run `check`, which names the fault, and save a valid file.";
        let title = format!("The {files} were not reloaded");
        problems.push(Problem::new(Kind::ReloadFailed, *time, title, cause, remedy).about(files));
    }
    if let Some(cause) = &process.accounts {
        let remedy = "Check `SECRETS_KEY`. `accounts list` names each account's fault.";
        let problem = Problem::new(Kind::AccountsFailing, now, "Stored accounts are off", cause, remedy);
        problems.push(problem.see("/accounts", &[]));
    }
    if process.cannot_count_usage {
        let title = "What each account holds cannot be counted";
        problems.push(Problem::new(Kind::AccountsFailing, now, title, "no quota holds", in_log).about("usage"));
    }
    if process.cannot_scan_ledger {
        let title = "Stored events cannot be entered in the ledger";
        let cause = "a repeat of one of them could reach a site that has moved twice";
        problems.push(Problem::new(Kind::LedgerScanFailing, now, title, cause, in_log));
    }
    for (setting, cause) in &process.receivers {
        let remedy = "Correct that setting, and try it with `alerts test`. The router keeps trying.";
        let title = format!("Nothing gets through to `{setting}`");
        problems.push(Problem::new(Kind::AlertsFailing, now, title, cause, remedy).about(setting));
    }
    problems
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::bus::records::state::AccountFailure;

    fn found(status: &Status, secs: i64) -> Vec<(Kind, Option<String>)> {
        let facts = Facts { destinations: vec![status.clone()], ..Facts::default() };
        find(&facts, Time::from_secs(secs)).into_iter().map(|problem| (problem.kind, problem.account)).collect()
    }

    #[test]
    fn a_destination_has_the_one_problem_that_explains_its_state() {
        let at = Time::from_secs;
        let mut status = Status { destination: "shop".into(), updated: at(20_000), ..Status::default() };
        assert_eq!(found(&status, 20_000), []);
        assert_eq!(found(&status, 20_200), [(Kind::DestinationUnused, None)]);
        (status.backlog, status.oldest) = (1, Some(at(19_950)));
        assert_eq!(found(&status, 20_000), []);
        assert_eq!(found(&status, 20_020), [(Kind::DestinationBehind, None)]);
        assert_eq!(found(&status, 20_200), [(Kind::DestinationOff, None)]);
        let event = "evt_1".into();
        let error = "HTTP 500".into();
        let failure = AccountFailure { time: at(19_990), since: None, event, error, down: false, idle: false };
        status.failing.insert("acme".into(), failure);
        status.last_success = Some(at(20_000));
        assert_eq!(found(&status, 20_020), [(Kind::DestinationFailing, Some("acme".into()))]);
        status.paused = Some(at(5_610));
        assert_eq!(found(&status, 20_000), []);
        assert_eq!(found(&status, 20_020), [(Kind::DestinationPaused, None)]);
    }
}
