//! A long run that shows whether memory stays flat: `make soak`.

use std::time::{Duration, Instant};

use super::rig::{Plan, Rig};
use super::setting;
use super::surroundings::{flap, reload};
use crate::support::{Nats, Proxy, Router};

const FAULTS: [&str; 6] =
    ["kill -9 of NATS", "cut connection", "flapping destination", "reload", "moved site", "kill -9 of a router"];
/// Each quarter of the run has each fault once.
const STAGES: usize = 4 * FAULTS.len();
const MIB: f64 = (1 << 20) as f64;

/// The first router is the one measured, and runs throughout. `SOAK_EVENTS` sets the length.
#[tokio::test(flavor = "multi_thread")]
#[ignore = "takes many minutes: run `make soak`"]
async fn memory_stays_flat() {
    let events = setting("SOAK_EVENTS", 1_000_000) as usize;
    let mut nats = Nats::start().await;
    let proxy = Proxy::start(nats.addr()).await;
    let plan =
        Plan { routers: 2, untagged: true, lookups: true, tenants: 20, pause: Duration::ZERO, ..Plan::default() };
    let mut rig = Rig::start(Router::with(&nats).env("NATS_URL", proxy.nats_url()), plan).await;
    let (started, mut sizes, mut lookups) = (Instant::now(), Vec::new(), 0);
    println!("{:>7} {:>9} {:>10} {:>9}  after", "seconds", "events", "router MiB", "NATS MiB");
    for stage in 0..STAGES {
        let (fault, round) = (stage % FAULTS.len(), (stage / FAULTS.len()) as u64);
        match fault {
            0 => {
                nats.kill();
                rig.refusals().await;
                nats.restart().await;
            }
            1 => {
                proxy.hold_replies();
                rig.linger(100..400).await;
                proxy.cut();
                rig.refusals().await;
                proxy.restore();
            }
            2 => flap(&mut rig, round).await,
            3 => reload(&mut rig, round).await,
            4 => {
                rig.move_shop(true).await;
                rig.move_shop(false).await;
            }
            _ => rig.routers[1].restart().await,
        }
        loop {
            rig.accept(500).await;
            lookups += rig.api.count();
            rig.api.forget();
            rig.receiver.forget();
            rig.routers.iter().for_each(|router| router.process().forget_logs());
            if rig.journal.books().accepted >= events * (stage + 1) / STAGES {
                break;
            }
        }
        let (router, server) = (rig.routers[0].process().rss() as f64 / MIB, nats.process().rss() as f64 / MIB);
        let (seconds, accepted) = (started.elapsed().as_secs(), rig.journal.books().accepted);
        println!("{seconds:>7} {accepted:>9} {router:>10.1} {server:>9.0}  {}", FAULTS[fault]);
        sizes.push(router);
    }
    rig.finish(&nats).await;
    println!("about {lookups} requests to Stripe's API");

    // The first quarter is the warm-up.
    let median = |quarter: usize| {
        let mut sizes = sizes[quarter * FAULTS.len()..][..FAULTS.len()].to_vec();
        sizes.sort_by(f64::total_cmp);
        sizes[sizes.len() / 2]
    };
    let (early, late) = (median(1), median(3));
    println!("median RSS: {early:.1} MiB in the second quarter, {late:.1} MiB in the last");
    assert!(late <= early * 1.1 + 1.0, "memory is not flat");
}
