//! What a naive handler's database holds after many sign-ups, with the router and without it.

use std::collections::{HashMap, HashSet};
use std::net::SocketAddr;
use std::ops::Range;
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use axum::extract::State;
use axum::http::StatusCode;
use bytes::Bytes;
use futures_util::future::try_join_all;
use serde_json::Value;
use tokio::net::TcpListener;
use tokio::time::sleep;
use tokio_util::task::AbortOnDropHandle;

use crate::load::await_count;
use crate::nats::{Fsync, Nats};
use crate::options::Options;
use crate::report;
use crate::sender::{FIRST_RETRY, STEP_GAP, Timetable, dice};
use crate::server::{ROUTES, Server};
use crate::signup::{EventId, SITE, STEPS, Tags};

const SIGNUPS: usize = 200;
const GAP: Duration = Duration::from_millis(150);
const HANDLING_MILLIS: Range<u64> = 20..81;
const LATENESS: Duration = Duration::from_secs(2);
/// Counted from the first sign-up.
const OUTAGE: Range<Duration> = Duration::from_secs(5)..Duration::from_secs(25);

#[derive(Clone, Copy, PartialEq)]
enum Condition {
    TrueOrder,
    Late,
    Outage,
}

const CONDITIONS: [(&str, Condition); 3] = [
    ("True order", Condition::TrueOrder),
    ("Each event 0 to 2 s late", Condition::Late),
    ("The handler down for 20 s", Condition::Outage),
];

/// With no tags there is no router.
const SETUPS: [(&str, Option<Tags>); 3] = [
    ("No router", None),
    ("stripe-router, only the session tagged", Some(Tags::Session)),
    ("stripe-router, every object tagged", Some(Tags::Every)),
];

pub async fn run(options: &Options, router: &Path) -> Result<()> {
    println!(
        "## Sign-ups\n\n{SIGNUPS} sign-ups, {GAP:?} apart, each of {STEPS} events, {STEP_GAP:?} apart. A refused \
         webhook is sent again after about {FIRST_RETRY:?}, and the wait doubles. A cell is wrong final statuses / \
         customers with several rows, from one run with the seed {}.\n",
        options.seed
    );
    report::head("", CONDITIONS.iter().map(|(heading, _)| *heading));
    for (label, tags) in SETUPS {
        // They spend their time waiting, so a row's cells run side by side.
        let cells = CONDITIONS.map(|(_, condition)| cell(router, tags, condition, options.seed));
        report::line(label, try_join_all(cells).await.context(label)?.into_iter());
    }
    println!();
    Ok(())
}

async fn cell(router: &Path, tags: Option<Tags>, condition: Condition, seed: u64) -> Result<String> {
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let handler = listener.local_addr()?;
    let stack = match tags {
        Some(tags) => Some(start_router(router, tags, handler).await?),
        None => None,
    };
    let outage = (condition == Condition::Outage).then_some(OUTAGE);
    let shop = Arc::new(Shop { opened: Instant::now(), outage, seed, database: Mutex::default() });
    let app = axum::Router::new().fallback(handle).with_state(shop.clone());
    let _serving = AbortOnDropHandle::new(tokio::spawn(axum::serve(listener, app).into_future()));

    let lateness = if condition == Condition::Late { LATENESS } else { Duration::ZERO };
    let timetable = Timetable { signups: SIGNUPS, tags: tags.unwrap_or(Tags::Session), gap: GAP, lateness, seed };
    timetable.play(stack.as_ref().map_or(handler, |(server, _)| server.addr)).await?;
    await_count("handled", SIGNUPS * STEPS, async || Ok(shop.database().handled.len())).await?;

    let database = shop.database();
    let active = database.statuses.values().filter(|status| *status == "active").count();
    let doubled = database.rows.values().filter(|rows| **rows > 1).count();
    Ok(format!("{} / {doubled}", SIGNUPS - active))
}

async fn start_router(router: &Path, tags: Tags, handler: SocketAddr) -> Result<(Server, Nats)> {
    let routes = match tags {
        Tags::Session => format!("stripe.shop: {{sites: [{SITE}], follow: true}}\n"),
        Tags::Every => ROUTES.into(),
    };
    let nats = Nats::start(Fsync::Default).await?;
    Ok((Server::delivering(router, &nats, &routes, handler, "").await?, nats))
}

struct Shop {
    opened: Instant,
    outage: Option<Range<Duration>>,
    seed: u64,
    database: Mutex<Database>,
}

#[derive(Default)]
struct Database {
    /// How many rows each customer has.
    rows: HashMap<String, usize>,
    /// By subscription.
    statuses: HashMap<String, String>,
    /// Only to know when the run is over: the handler does not read it.
    handled: HashSet<EventId>,
}

impl Shop {
    fn database(&self) -> MutexGuard<'_, Database> {
        self.database.lock().expect("nothing panics while holding it")
    }
}

/// Finds or creates the customer's row, and copies a subscription's status, with no lock and no look at the time.
async fn handle(State(shop): State<Arc<Shop>>, body: Bytes) -> Result<(), StatusCode> {
    if shop.outage.as_ref().is_some_and(|outage| outage.contains(&shop.opened.elapsed())) {
        return Err(StatusCode::SERVICE_UNAVAILABLE);
    }
    let id = EventId::in_body(&body).ok_or(StatusCode::BAD_REQUEST)?;
    let event: Value = serde_json::from_slice(&body).map_err(|_| StatusCode::BAD_REQUEST)?;
    let field = |name: &str| event["data"]["object"][name].as_str().map(String::from).ok_or(StatusCode::BAD_REQUEST);

    let customer = field("customer")?;
    let is_known = shop.database().rows.contains_key(&customer);
    sleep(Duration::from_millis(dice(shop.seed, id).fork().u64(HANDLING_MILLIS))).await;
    let mut database = shop.database();
    if !is_known {
        *database.rows.entry(customer).or_default() += 1;
    }
    if field("object")? == "subscription" {
        database.statuses.insert(field("id")?, field("status")?);
    }
    database.handled.insert(id);
    Ok(())
}
