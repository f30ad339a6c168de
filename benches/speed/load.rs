//! The load generator.

use std::net::SocketAddr;
use std::rc::Rc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use tokio::task::JoinSet;
use tokio::time;

use crate::client::Client;
use crate::source::Source;

/// How long a contender may make no progress before the benchmark gives up on it.
const PATIENCE: Duration = Duration::from_secs(30);

/// So many connections, each sending its next event as soon as the last is answered.
#[derive(Clone, Copy)]
pub struct Load {
    pub connections: usize,
    pub duration: Duration,
}

/// A run in which every event was accepted.
pub struct Run {
    pub started: Instant,
    pub elapsed: Duration,
    /// One for each event.
    pub latencies: Vec<Duration>,
}

/// Sends what `source` has in stock until the time is up. A story once begun is finished.
pub async fn saturate(addr: SocketAddr, source: &Rc<Source>, load: Load) -> Result<Run> {
    let mut senders = Vec::new();
    for _ in 0..load.connections {
        senders.push((Client::connect(addr).await?, source.templates()));
    }

    let started = Instant::now();
    let mut tasks = JoinSet::new();
    for (mut sender, mut templates) in senders {
        let source = source.clone();
        tasks.spawn_local(async move {
            let mut latencies = Vec::new();
            while started.elapsed() < load.duration
                && let Some(ticket) = source.take()
            {
                for template in &mut templates {
                    let sent = Instant::now();
                    sender.send(template.request(&ticket)).await?;
                    latencies.push(sent.elapsed());
                }
            }
            Ok(latencies)
        });
    }
    let latencies = gather(tasks, load.duration).await?;
    Ok(Run { started, elapsed: started.elapsed(), latencies })
}

async fn gather<T: 'static>(mut tasks: JoinSet<Result<Vec<T>>>, duration: Duration) -> Result<Vec<T>> {
    let all = async {
        let mut all = Vec::new();
        while let Some(part) = tasks.join_next().await {
            all.extend(part??);
        }
        Ok(all)
    };
    time::timeout(duration + PATIENCE, all).await.context("a request was never answered")?
}

/// Waits until `count` gives exactly `expected`, for as long as it keeps growing.
pub async fn await_count(what: &str, expected: usize, count: impl AsyncFn() -> Result<usize>) -> Result<()> {
    let (mut highest, mut grew) = (0, Instant::now());
    loop {
        let found = count().await?;
        if found == expected {
            return Ok(());
        }
        if found > highest {
            (highest, grew) = (found, Instant::now());
        }
        ensure!(
            found < expected && grew.elapsed() < PATIENCE,
            "{found} events were {what}, but the 200s promised {expected}"
        );
        time::sleep(Duration::from_millis(10)).await;
    }
}
