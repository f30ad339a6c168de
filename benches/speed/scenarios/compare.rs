//! The router beside the same job in Go and Node, and beside what HTTP and JetStream alone allow.

use anyhow::{Context, Result};

use super::{CONNECTIONS, connections_in_words, interleave, load, no_ledger};
use crate::limit::Writes;
use crate::nats::{Fsync, Nats};
use crate::options::{Contender, Options};
use crate::report;
use crate::rig::{CPU, NATS_CPU, P50, P99, PEAK_RSS, RATE, Rig, Stores};
use crate::server::{ROUTES, Server};
use crate::source::Source;
use crate::stories;

const GO: &str = "Lean Go";
const NODE: &str = "Node";

/// Its compiler needs several seconds under load to reach full speed.
const NODE_WARM_UP_RUNS: usize = 5;

pub async fn run(options: &Options) -> Result<()> {
    println!("## Against Go, Node and the limits\n");
    // The processes last through all the rounds, so that one warm-up serves them all.
    let rigs = start(options).await?;
    let source = Source::new(stories::checkout());
    for (label, rig) in &rigs {
        eprintln!("warming up: {label}");
        let runs = if label == NODE { NODE_WARM_UP_RUNS } else { 1 };
        for _ in 0..runs {
            let warm_up = rig.measure(&source, load(options, CONNECTIONS)).await;
            warm_up.with_context(|| format!("warming up: {label}"))?;
        }
    }

    for &connections in &options.connections {
        let load = load(options, connections);
        let rows = interleave(options, &rigs, async |rig| rig.measure(&source, load).await).await?;
        println!("### {}\n", connections_in_words(connections));
        let columns = [RATE, P50, P99, CPU, NATS_CPU, PEAK_RSS];
        report::figures(&rows, &columns);
        if rows.len() > 1 {
            let go = rows.iter().find(|row| row.label == GO);
            report::ratios(&rows, go.unwrap_or(&rows[0]), &columns);
        }
    }
    Ok(())
}

async fn start(options: &Options) -> Result<Vec<(String, Rig)>> {
    let mut rigs = Vec::new();
    for contender in &options.only {
        match contender {
            Contender::Router => rigs.extend(routers(options).await?),
            Contender::Go => rigs.push((GO.into(), baseline(Server::go).await?)),
            Contender::Node => rigs.push((NODE.into(), baseline(Server::node).await?)),
            Contender::Bare => rigs.push(("Limit: HTTP alone".into(), Rig::limit(Writes::Nothing).await?)),
            Contender::Writes => {
                rigs.push(("Limit: the checks and one write".into(), Rig::limit(Writes::Event).await?));
                rigs.push(("Limit: the checks and two writes".into(), Rig::limit(Writes::ClaimAndEvent).await?));
            }
        }
    }
    Ok(rigs)
}

async fn routers(options: &Options) -> Result<Vec<(String, Rig)>> {
    let mut rigs = Vec::new();
    for binary in &options.routers {
        let label = match options.routers.len() {
            1 => "stripe-router".into(),
            _ => binary.display().to_string(),
        };
        let without = format!("{label}, `REMEMBER_FOR=0`");
        rigs.push((label, Rig::router(binary, Fsync::Default, ROUTES, &[]).await?));
        rigs.push((without, Rig::router(binary, Fsync::Default, ROUTES, &[no_ledger()]).await?));
    }
    Ok(rigs)
}

async fn baseline(start: impl AsyncFn(&Nats) -> Result<Server>) -> Result<Rig> {
    let nats = Nats::start(Fsync::Default).await?;
    Ok(Rig { server: start(&nats).await?, nats, stores: Stores::All })
}
