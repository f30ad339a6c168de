//! The worker's side: it answers the claims of listeners, and sends them requests.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::oneshot;
use tokio::time::{Instant, timeout, timeout_at};

use super::protocol::{CLAIM_EVERY, Claim, Handled, Notice, Refusal, Reply, Report, Request, Welcome};
use super::roster::{Roster, examine};
use crate::bus::delivery::relay::Peer;
use crate::bus::{Bus, BusError};
use crate::clock::Time;
use crate::delivery::destination::Destination;
use crate::delivery::http::NoAnswer;

/// The listener keeps to the destination's `timeout` itself. This is for the way there and back.
const TRAVEL: Duration = Duration::from_secs(5);
const SUBSCRIBE_AGAIN: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct Listeners(Mutex<State>);

#[derive(Default)]
struct State {
    roster: Roster,
    /// By the request's id, each with its session.
    waiting: HashMap<u64, (String, oneshot::Sender<Handled>)>,
}

/// What [`Listeners::run`] needs of its worker.
pub trait Host {
    fn destination(&self) -> Arc<Destination>;
    fn is_paused(&self) -> bool;
    /// Someone has come or gone.
    fn on_change(&self);
    fn set_fault(&self, cause: Option<String>);
}

impl Listeners {
    /// Since when each tag has had its listener.
    pub fn present(&self) -> BTreeMap<String, Time> {
        self.0.lock().roster.0.iter().map(|(tag, listener)| (tag.clone(), listener.since)).collect()
    }

    /// Never returns.
    pub async fn run(&self, bus: &Bus, host: &impl Host) {
        loop {
            if let Err(cause) = self.serve(bus, host).await {
                host.set_fault(Some(cause.to_string()));
            }
            tokio::time::sleep(SUBSCRIBE_AGAIN).await;
        }
    }

    async fn serve(&self, bus: &Bus, host: &impl Host) -> Result<(), BusError> {
        let name = &host.destination().name;
        let mut inbox = bus.relay.subscribe(name, Peer::Worker).await?;
        let mut known = self.sessions();
        let mut check_at = Instant::now() + CLAIM_EVERY;
        let mut has_cleared = false;
        loop {
            let mut has_changed = true;
            match timeout_at(check_at, inbox.next()).await {
                Ok(report) => {
                    let before = self.0.lock().roster.0.len();
                    let notices = self.on_report(report?, host, bus.state.now());
                    has_changed = notices.len() > 1 || self.0.lock().roster.0.len() != before;
                    for (session, notice) in notices {
                        let _ = bus.relay.send(name, Peer::Session(&session), &notice).await;
                    }
                }
                Err(_) => {
                    check_at = Instant::now() + CLAIM_EVERY;
                    self.0.lock().roster.expire(Instant::now());
                    bus.relay.check()?;
                    if !std::mem::replace(&mut has_cleared, true) {
                        host.set_fault(None);
                    }
                }
            }
            if has_changed && std::mem::replace(&mut known, self.sessions()) != known {
                self.0.lock().waiting.retain(|_, (session, _)| known.contains(session));
                host.on_change();
            }
        }
    }

    fn sessions(&self) -> BTreeSet<String> {
        self.0.lock().roster.0.values().map(|listener| listener.session.clone()).collect()
    }

    /// Returns what to tell which session.
    fn on_report(&self, report: Report, host: &impl Host, time: Time) -> Vec<(String, Notice)> {
        let mut state = self.0.lock();
        let (claim, is_connected): (Claim, bool) = match report {
            Report::Ask(claim) => (claim, false),
            Report::Claim(claim) => (claim, true),
            Report::Leave { session } => {
                state.roster.leave(&session);
                return Vec::new();
            }
            Report::Reply { session, reply: Reply { id, result } } => {
                let is_its_own = state.waiting.get(&id).is_some_and(|(asked, _)| *asked == session);
                if let Some((_, sender)) = is_its_own.then(|| state.waiting.remove(&id)).flatten() {
                    let _ = sender.send(result);
                }
                return Vec::new();
            }
        };
        let destination = host.destination();
        let Some(token) = destination.endpoint.token() else { return Vec::new() };
        let session = claim.session.clone();
        let tag = match examine(&claim, token, destination.by.as_deref()) {
            Ok(tag) => tag,
            Err(refusal) => {
                state.roster.leave(&session);
                return vec![(session, Notice::Refusal(refusal))];
            }
        };
        let loser = is_connected.then(|| state.roster.claim(tag, claim, Instant::now(), time)).flatten();
        let welcome = Welcome { time, signs_with_token: destination.signs_with_token, is_paused: host.is_paused() };
        let replaced = loser.map(|loser| (loser, Notice::Refusal(Refusal::Replaced)));
        replaced.into_iter().chain([(session, Notice::Welcome(welcome))]).collect()
    }

    /// `stored` is when the event joined the backlog.
    pub async fn send(
        &self,
        bus: &Bus,
        destination: &Destination,
        tag: &str,
        stored: Time,
        request: Request,
    ) -> Handled {
        let failed = |cause: &str| Handled::Failed(NoAnswer { is_unreachable: true, cause: cause.into() });
        let (sender, receiver) = oneshot::channel();
        let id = request.id;
        let session = {
            let mut state = self.0.lock();
            let session = match destination.endpoint.token().and_then(|token| state.roster.get(tag, token)) {
                None => return failed("no listener is connected"),
                Some(listener) if listener.skips_backlog && stored < listener.since => return Handled::Skipped,
                Some(listener) => listener.session.clone(),
            };
            state.waiting.insert(id, (session.clone(), sender));
            session
        };
        let exchange = async {
            match bus.relay.send(&destination.name, Peer::Session(&session), &Notice::Request(request)).await {
                Ok(()) => receiver.await.unwrap_or_else(|_| failed("the listener left before it answered")),
                Err(cause) => failed(&format!("cannot reach the listener's router: {cause}")),
            }
        };
        let handled = timeout(destination.timeout.saturating_add(TRAVEL), exchange).await;
        self.0.lock().waiting.remove(&id);
        handled.unwrap_or_else(|_| failed("timeout: no answer from the listener"))
    }
}
