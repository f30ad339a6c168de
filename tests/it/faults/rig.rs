//! Routers under load, with their destinations.

use std::ops::Range;
use std::time::{Duration, Instant};

use fastrand::Rng;

use super::api::stripe_api;
use super::audit::{Report, audit};
use super::journal::Journal;
use super::setting;
use super::stripe::Stripe;
use super::traffic::{MOVED, PLACES, PROBE_SITE, Traffic, secret_of, tenant_name};
use crate::support::{API_KEY, Answer, Event, Nats, Received, Receiver, Router, Sender, Setup, eventually_within};

/// Recovery can take several elections or time-outs in a row, on a loaded machine.
pub const PATIENCE: Duration = Duration::from_secs(120);

pub struct Plan {
    pub routers: usize,
    pub follow: bool,
    /// Adds an `untagged` route, and purchases for it.
    pub untagged: bool,
    pub lookups: bool,
    /// Stored accounts, beside the default one.
    pub tenants: usize,
    /// Between bursts of eight events.
    pub pause: Duration,
    pub give_up_after: &'static str,
}

impl Default for Plan {
    fn default() -> Self {
        Self {
            routers: 1,
            follow: true,
            untagged: false,
            lookups: false,
            tenants: 0,
            pause: Duration::from_millis(25),
            give_up_after: "3d",
        }
    }
}

pub struct Rig {
    pub routers: Vec<Router>,
    pub receiver: Receiver,
    pub api: Receiver,
    pub traffic: Traffic,
    pub journal: Journal,
    pub dice: Rng,
    /// Events numbered below this may be gone, as with a stream that the test deleted.
    pub forfeited: usize,
    stripe: Stripe,
    give_up_after: &'static str,
    started: Instant,
}

impl Rig {
    pub async fn on(nats: &Nats) -> Self {
        Self::start(Router::with(nats), Plan::default()).await
    }

    /// Returns once events are flowing.
    pub async fn start(setup: Setup, plan: Plan) -> Self {
        let Plan { follow, untagged, lookups, tenants, .. } = plan;
        let traffic = Traffic { seed: setting("FAULT_SEED", 1), follow, untagged, lookups, tenants };
        println!("FAULT_SEED={}", traffic.seed);
        let journal = Journal::new(traffic);
        let receiver = Receiver::answering(destinations(&journal, |_| Answer::ok())).await;
        let mut setup = setup.routes(traffic.routes()).env("HAND_OVER", "after-wait").env("FOLLOW_WAIT", "8s");
        for place in PLACES {
            setup = setup.destination(place, destination_file(&receiver, place, plan.give_up_after));
        }
        let api = Receiver::answering(stripe_api(traffic)).await;
        if lookups {
            setup =
                setup.env("STRIPE_API_BASE", api.url("")).env("STRIPE_API_KEY", API_KEY).env("STRIPE_API_RATE", "5000");
            setup = setup.env("STRIPE_LOOKUPS", "true").env("LOOKUP_AFTER", "1s");
        }
        for name in (0..tenants).map(tenant_name) {
            setup = setup.env("SECRETS_KEY", "5e".repeat(32));
            setup
                .run_with_input(&["accounts", "put", &name], format!("{}\n{API_KEY}", secret_of(&name)))
                .await
                .succeeded();
        }
        let mut routers = Vec::new();
        for _ in 0..plan.routers {
            routers.push(setup.clone().fixed_ports().start(&["serve"]).await);
        }
        let stripe = Stripe::start(traffic, journal.clone(), routers.iter().map(Router::sender).collect(), plan.pause);
        let (dice, give_up_after, started) = (traffic.dice(3, 0), plan.give_up_after, Instant::now());
        let mut rig =
            Self { routers, receiver, api, traffic, journal, dice, forfeited: 0, stripe, give_up_after, started };
        rig.flow().await;
        rig
    }

    /// Moves the shop to its other subject, or back, and waits until the first router has noticed.
    pub async fn move_shop(&self, away: bool) {
        let (router, reloaded) = (&self.routers[0], &["routes reloaded", MOVED]);
        let reloads = router.logs(reloaded).len();
        router.setup().replace("config.d/moved.yml", self.destination_file("shop").replace("stripe.shop", MOVED));
        router.setup().replace(
            "routes.yml",
            if away { self.traffic.routes_with_the_shop_moved() } else { self.traffic.routes() },
        );
        router.wait_for_nth_log(reloads + 1, reloaded).await;
    }

    pub fn destination_file(&self, place: &str) -> String {
        destination_file(&self.receiver, place, self.give_up_after)
    }

    /// From now on the destinations answer as `decide` says.
    pub fn answer(&self, decide: impl FnMut(&Received) -> Answer + Send + 'static) {
        self.receiver.answer(destinations(&self.journal, decide));
    }

    /// Waits until some more events have got 200, so that the next fault strikes a working router.
    pub async fn flow(&mut self) {
        let count = self.dice.usize(100..300);
        self.accept(count).await;
        self.linger(0..25).await;
    }

    pub async fn accept(&self, count: usize) {
        let goal = self.journal.books().accepted + count;
        self.until("more events get 200", || self.journal.books().accepted >= goal).await;
    }

    /// Waits until the sender has felt the fault.
    pub async fn refusals(&self) {
        let goal = self.journal.books().refused + 20;
        self.until("requests fail", || self.journal.books().refused >= goal).await;
    }

    pub async fn until(&self, what: &str, mut condition: impl FnMut() -> bool) {
        eventually_within(PATIENCE, what, async || condition()).await;
    }

    /// Lets a seeded number of milliseconds pass. It places a fault; nothing depends on what happens meanwhile.
    pub async fn linger(&mut self, millis: Range<u64>) {
        tokio::time::sleep(Duration::from_millis(self.dice.u64(millis))).await;
    }

    /// Waits until every router's `/healthcheck` has this status.
    pub async fn health(&self, status: u16) {
        for router in &self.routers {
            let what = format!("/healthcheck is {status}");
            eventually_within(PATIENCE, &what, async || router.health().await == status).await;
        }
    }

    /// Lets the sender's retries end, then audits every event.
    pub async fn finish(&self, nats: &Nats) -> Report {
        self.stripe.wind_down();
        self.until("every event has got 200", || self.stripe.is_done()).await;
        let report = audit(nats, &self.journal, self.forfeited).await;
        let books = self.journal.books();
        assert_eq!(books.accepted, books.events.len());
        assert!(report.stored > 0, "{report}");
        for router in &self.routers {
            assert_eq!(router.process().status(), None, "a router has ended by itself");
        }
        println!("{}: {report}, in {:.0?}", std::thread::current().name().unwrap_or("run"), self.started.elapsed());
        report
    }
}

/// The status of one new event, posted once on a new connection.
pub async fn probe(router: &Router) -> u16 {
    Sender::new(router.addr()).post(Event::for_site(PROBE_SITE).with("type", "probe.sent")).await.status
}

fn destination_file(receiver: &Receiver, place: &str, give_up_after: &str) -> String {
    let format = if place == "tickets" { "format: stripe\nsign_as_account: true" } else { "bearer: token" };
    format!(
        "subject: stripe.{place}\nurl: {}\n{format}\ntimeout: 2s\n\
         retry: {{first: 100ms, max: 1s, give_up_after: {give_up_after}}}\n",
        receiver.url(&format!("/{place}"))
    )
}

/// Every request counts as having reached its destination, and only a prompt 200 as a delivery.
fn destinations(
    journal: &Journal,
    mut decide: impl FnMut(&Received) -> Answer + Send + 'static,
) -> impl FnMut(&Received) -> Answer + Send + 'static {
    let journal = journal.clone();
    move |request| {
        let answer = decide(request);
        let delivered = answer == Answer::ok();
        let mut books = journal.books();
        books.failed += usize::from(!delivered);
        books.check_account(&request.body, request.header("stripe-router-account"));
        if let Some(fate) = books.sighting("received", &request.path[1..], &request.body) {
            fate.delivered += u16::from(delivered);
        }
        answer
    }
}
