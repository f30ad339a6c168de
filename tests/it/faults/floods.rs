//! Bad clients beside the good one.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Instant;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::task::JoinSet;

use super::rig::{Plan, Rig, probe};
use super::rounds;
use crate::support::{Event, Nats, RawConnection, Router, Sender};

const MIB: u64 = 1 << 20;

async fn start(nats: &Nats) -> Rig {
    // With these time-outs, only making room can let a good client in.
    let setup = Router::with(nats).env("HEADER_TIMEOUT", "1h").env("BODY_TIMEOUT", "1h");
    Rig::start(setup.env("MAX_BUFFERED_BYTES", "8MiB"), Plan { follow: false, ..Plan::default() }).await
}

#[tokio::test(flavor = "multi_thread")]
async fn thousands_of_stalled_connections_keep_no_event_out_and_take_bounded_memory() {
    let maximum = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: maximum.or(Some(10_240)), maximum }).unwrap();
    let nats = Nats::start().await;
    let mut rig = start(&nats).await;
    let before = rig.routers[0].process().rss();
    let body = vec![b' '; 1_000_000];
    let request = [rig.routers[0].sender().head(&body).as_bytes(), &body].concat();
    let mut peak = before;
    for _ in rounds(1) {
        let mut stalled = Vec::new();
        for _ in 0..3000 {
            // Silent, within the head, early in the body, or late: about 225 MB among any thousand.
            let sent = [0, 40, 10_000, 900_000][rig.dice.usize(..4)];
            let mut connection = RawConnection::open(rig.routers[0].addr()).await;
            connection.send(&request[..sent]).await;
            stalled.push(connection);
            peak = peak.max(rig.routers[0].process().rss());
        }
        rig.flow().await;
        assert_eq!(probe(&rig.routers[0]).await, 200);
        peak = peak.max(rig.routers[0].process().rss());
    }
    println!("stalled connections: RSS grew by {} MiB", (peak - before) / MIB);
    // Four times MAX_BUFFERED_BYTES, 48 KiB for each of MAX_CONNECTIONS, and the allocator's slack.
    assert!(peak - before < 128 * MIB, "RSS grew from {before} to {peak}");
    rig.finish(&nats).await;
}

struct Flood {
    sender: Sender,
    body: Vec<u8>,
    clients: usize,
    status: u16,
    refused: AtomicUsize,
}

impl Flood {
    async fn run(self: Arc<Self>) {
        loop {
            // To make room the router may close the connection, or answer that it has none. Those are refusals too.
            if let Ok(answer) = self.sender.try_post(&self.body).await {
                assert!([self.status, 503].contains(&answer.status), "{answer:?}");
            }
            self.refused.fetch_add(1, Relaxed);
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn floods_of_bad_bodies_keep_no_event_out_and_take_bounded_memory_and_log() {
    let nats = Nats::start().await;
    let started = Instant::now();
    let rig = start(&nats).await;
    let router = &rig.routers[0];
    let (signed, forged) = (router.sender(), router.sender().secret("whsec_wrong"));
    let event = |size| Event::for_site("shop.example.com").padded_to(size).bytes().to_vec();
    let floods = [
        (&forged, event(1000), 8, 400),
        (&forged, event(1_000_000), 128, 400),
        (&signed, event(2_000_000), 4, 413),
        (&signed, ["[".repeat(20_000), "]".repeat(20_000)].concat().into(), 4, 400),
        (&signed, r#"{"data":{"object":"#.repeat(2_000).into(), 4, 400),
    ]
    .map(|(sender, body, clients, status)| {
        Arc::new(Flood { sender: sender.clone(), body, clients, status, refused: AtomicUsize::new(0) })
    });
    let before = router.process().rss();
    let mut peak = before;
    let mut clients = JoinSet::new();
    for flood in &floods {
        (0..flood.clients).for_each(|_| drop(clients.spawn(flood.clone().run())));
    }
    let refused = || floods.iter().map(|flood| flood.refused.load(Relaxed));
    for round in rounds(1) {
        let goal = rig.journal.books().accepted + 300;
        rig.until("the floods are refused while good events get 200", || {
            assert!(clients.try_join_next().is_none(), "a bad body got the wrong answer");
            peak = peak.max(router.process().rss());
            refused().all(|count| count as u64 > 100 * (round + 1)) && rig.journal.books().accepted >= goal
        })
        .await;
    }
    clients.shutdown().await;
    let (lines, refused) = (router.logs(&[r#""message":"refused""#]).len(), refused().sum::<usize>());
    println!("floods: {refused} refusals, {lines} lines of log, RSS grew by {} MiB", (peak - before) / MIB);
    assert!(peak - before < 64 * MIB, "RSS grew from {before} to {peak}");
    for kind in ["invalid_signature", "invalid_event", "too_large"] {
        // A burst of 50, then one a second.
        let lines = router.logs(&[r#""message":"refused""#, kind]).len() as u64;
        assert!((1..=51 + started.elapsed().as_secs()).contains(&lines), "{lines} lines of {kind}");
    }
    rig.finish(&nats).await;
}
