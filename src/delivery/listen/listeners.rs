//! The worker's side: it answers the claims of listeners, and sends them requests.

use std::collections::BTreeSet;
use std::time::Duration;

use tokio::sync::oneshot;
use tokio::time::{Instant, timeout, timeout_at};

use super::protocol::{CLAIM_EVERY, Claim, Notice, Refusal, Report, Request, Welcome};
use super::roster::examine;
use super::token::Token;
use crate::bus::BusError;
use crate::bus::delivery::relay::Peer;
use crate::clock::Time;
use crate::delivery::context::Context;
use crate::delivery::endpoint::LISTEN_ORIGIN;
use crate::delivery::http::Handled;

/// The listener keeps to the destination's `timeout` itself. This is for the way there and back.
const TRAVEL: Duration = Duration::from_secs(5);
const SUBSCRIBE_AGAIN: Duration = Duration::from_secs(5);

/// Never returns. Whenever someone has come or gone, `on_change` gets the tags that have a listener.
pub async fn run(context: &Context, on_change: impl Fn(BTreeSet<String>)) {
    loop {
        if let Err(cause) = serve(context, &on_change).await {
            context.reporter.set_off(LISTEN_ORIGIN, Some(cause.to_string()));
        }
        tokio::time::sleep(SUBSCRIBE_AGAIN).await;
    }
}

async fn serve(context: &Context, on_change: impl Fn(BTreeSet<String>)) -> Result<(), BusError> {
    let Context { bus, reporter, roster, .. } = context;
    let mut inbox = bus.relay.subscribe(context.name(), Peer::Worker).await?;
    let mut check_at = Instant::now() + CLAIM_EVERY;
    let mut has_cleared = false;
    loop {
        let before = roster.lock().0.len();
        let report = timeout_at(check_at, inbox.next()).await.ok().transpose()?;
        let is_check_due = report.is_none();
        match report {
            Some(Report::Ask(claim)) => answer(context, claim, false).await,
            Some(Report::Claim(claim)) => answer(context, claim, true).await,
            Some(Report::Leave { session }) => roster.lock().leave(&session),
            Some(Report::Reply { session, reply }) => roster.lock().on_reply(&session, reply),
            None => roster.lock().expire(Instant::now()),
        }
        if roster.lock().0.len() != before {
            let present = roster.lock().present();
            on_change(present.into_keys().collect());
        }
        if is_check_due {
            check_at = Instant::now() + CLAIM_EVERY;
            bus.relay.check()?;
            if !std::mem::replace(&mut has_cleared, true) {
                reporter.set_off(LISTEN_ORIGIN, None);
            }
        }
    }
}

async fn answer(context: &Context, claim: Claim, is_connected: bool) {
    let tell = async |session: &str, notice: Notice| {
        let _ = context.bus.relay.send(context.name(), Peer::Session(session), &notice).await;
    };
    let destination = context.destination.load_full();
    let Some(token) = destination.endpoint.token() else { return };
    let session = claim.session.clone();
    let tag = match examine(&claim, token, destination.by.as_deref()) {
        Ok(tag) => tag,
        Err(refusal) => {
            context.roster.lock().leave(&session);
            return tell(&session, Notice::Refusal(refusal)).await;
        }
    };
    let time = context.bus.state.now();
    let loser = is_connected.then(|| context.roster.lock().claim(tag, claim, Instant::now(), time)).flatten();
    if let Some(loser) = loser {
        tell(&loser, Notice::Refusal(Refusal::Replaced)).await;
    }
    let welcome = Welcome { time, signs_with_token: destination.signs_with_token, is_paused: context.is_paused() };
    tell(&session, Notice::Welcome(welcome)).await;
}

/// `stored` is when the event joined the backlog.
pub async fn send(context: &Context, token: &Token, tag: &str, stored: Time, request: Request) -> Handled {
    let failed = |cause: &str| Handled::Failed { is_unreachable: true, cause: cause.into() };
    let (sender, receiver) = oneshot::channel();
    let session = match context.roster.lock().get(tag, token) {
        None => return failed("no listener is connected"),
        Some(listener) if listener.skips_backlog && stored < listener.since => return Handled::Skipped,
        Some(listener) => {
            listener.waiting.retain(|_, sender| !sender.is_closed());
            listener.waiting.insert(request.id, sender);
            listener.session.clone()
        }
    };
    let limit = request.timeout.saturating_add(TRAVEL);
    let exchange = async {
        match context.bus.relay.send(context.name(), Peer::Session(&session), &Notice::Request(request)).await {
            Ok(()) => receiver.await.unwrap_or_else(|_| failed("the listener left before it answered")),
            Err(cause) => failed(&format!("cannot reach the listener's router: {cause}")),
        }
    };
    timeout(limit, exchange).await.unwrap_or_else(|_| failed("timeout: no answer from the listener"))
}
