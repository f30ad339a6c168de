//! Trouble with the files, the destinations and the log's reader.

use std::io::Write;
use std::time::Duration;

use rustix::process::Signal;

use super::rig::{PATIENCE, Plan, Rig};
use super::rounds;
use super::traffic::{PLACES, number_in};
use crate::support::{Answer, Nats, Router, eventually_within};

#[tokio::test(flavor = "multi_thread")]
async fn reloading_in_a_loop_loses_and_misroutes_nothing() {
    let nats = Nats::start().await;
    let mut rig = Rig::on(&nats).await;
    for round in rounds(4) {
        reload(&mut rig, round).await;
    }
    rig.finish(&nats).await;
}

/// Changes the routes and one destination, each round in another way, and waits until both have taken effect.
pub async fn reload(rig: &mut Rig, round: u64) {
    let place = PLACES[rig.dice.usize(..PLACES.len())];
    let subject = format!("stripe.round{round}.new");
    let routes = format!("{subject}: [round{round}.example.com]\n{}", rig.traffic.routes());
    let (file, destination) = (format!("config.d/{place}.yml"), rig.destination_file(place));
    let (router, setup) = (&rig.routers[0], rig.routers[0].setup());
    let next = |needles: &'static [&'static str]| router.wait_for_nth_log(router.logs(needles).len() + 1, needles);
    match round % 4 {
        0 => setup.replace("routes.yml", &routes),
        1 => {
            // The first part is a valid file too, and lacks most of the routes.
            let (first, rest) = routes.split_at(routes.find("stripe.tickets").unwrap());
            let mut saving = std::fs::File::create(setup.path("routes.yml")).unwrap();
            saving.write_all(first.as_bytes()).unwrap();
            router.sighup();
            tokio::time::sleep(Duration::from_millis(500)).await;
            saving.write_all(rest.as_bytes()).unwrap();
        }
        2 => {
            let refused = next(&["routes not reloaded"]);
            setup.write("routes.yml", "stripe.shop: [tickets.example.com");
            setup.write(&file, "subject: [");
            refused.await;
            setup.write("routes.yml", &routes);
        }
        _ => {
            let removed = next(&["destination removed"]);
            setup.remove(&file);
            setup.remove("routes.yml");
            removed.await;
            setup.write("routes.yml", &routes);
        }
    }
    let changed = next(if round % 4 == 3 { &["destination added"] } else { &["destination changed"] });
    setup.replace(&file, format!("{destination}headers: {{X-Round: {round}}}\n"));
    changed.await;
    router.wait_for_log(&["routes reloaded", &subject]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_flapping_destination_gets_each_event_or_leaves_a_dead_letter() {
    let nats = Nats::start().await;
    let mut rig = Rig::start(Router::with(&nats), Plan { give_up_after: "3s", ..Plan::default() }).await;
    for round in rounds(4) {
        flap(&mut rig, round).await;
        rig.answer(|request| match number_in(&request.body) {
            Some(n) if n % 50 == 0 => Answer::status(422),
            _ => Answer::ok(),
        });
        rig.flow().await;
    }
    let report = rig.finish(&nats).await;
    assert!(report.dead > 0, "{report}");
}

/// The destinations fail for a while, each round in another way.
pub async fn flap(rig: &mut Rig, round: u64) {
    let mut dice = rig.dice.fork();
    let failed = rig.journal.books().failed;
    match round % 4 {
        0 => rig.answer(move |_| Answer::status([200, 302, 429, 500, 503][dice.usize(..5)])),
        1 => rig.answer(|_| Answer::hang()),
        2 => rig.answer(|_| Answer::status(503).header("Retry-After", "1")),
        _ => rig.receiver.stop().await,
    }
    rig.flow().await;
    rig.until("deliveries fail", || round % 4 == 3 || rig.journal.books().failed > failed).await;
    rig.answer(|_| Answer::ok());
    rig.receiver.restart().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_log_that_nobody_reads_stops_neither_events_nor_a_shutdown() {
    let nats = Nats::start().await;
    let plan = Plan { follow: false, pause: Duration::from_millis(4), ..Plan::default() };
    let mut rig = Rig::start(Router::with(&nats), plan).await;
    for _ in rounds(1) {
        let router = &rig.routers[0];
        router.process().read_logs(false);
        eventually_within(PATIENCE, "log lines are dropped", async || {
            let metrics = router.admin_get("/metrics").await.text;
            metrics.contains("log_lines_dropped_total ") && !metrics.contains("log_lines_dropped_total 0\n")
        })
        .await;
        rig.accept(500).await;
        router.process().read_logs(true);
        router.wait_for_log(&["WARN", "log lines were dropped"]).await;

        // Enough lines to fill the pipe again.
        router.process().read_logs(false);
        rig.accept(1000).await;
        router.process().signal(Signal::TERM);
        rig.until("the router exits", || router.process().status().is_some()).await;
        assert!(router.process().status().unwrap().success());
        rig.routers[0].restart().await;
    }
    rig.finish(&nats).await;
}
