//! What `follow: true` costs, and whether that grows with the number of known objects.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result};

use super::{CONNECTIONS, interleave, load};
use crate::limit::Writes;
use crate::load::Load;
use crate::nats::Fsync;
use crate::options::Options;
use crate::report;
use crate::rig::{CPU, NATS_CPU, P99, PEAK_RSS, RATE, ROUTED_RATE, Rig};
use crate::server::{FOLLOWING, ROUTES};
use crate::source::Source;
use crate::stories::{self, OBJECTS_PER_LESSON};

const MIX: &str = "### A payment's events\n\n\
    Each connection sends `charge.succeeded`, `payment_intent.succeeded`, \
    `checkout.session.completed` and `charge.updated`, with new objects each time. Only the \
    session is tagged, and `follow` routes all four.";
const ALL_TAGGED: &str = "### Tagged events only\n\n\
    Each is a `checkout.session.completed` with a new session and a new payment.";

enum Setup<'a> {
    /// With the default settings and tagged events, whatever the story.
    Default,
    /// Only the writes that the story needs.
    Limit,
    /// Started anew for each run, so that it knows next to nothing.
    Following,
    Taught(&'a Rig),
}

pub async fn run(options: &Options, router: &Path) -> Result<()> {
    println!("## Following\n");
    let start = async |routes| Rig::router(router, Fsync::Default, routes, &[]).await;
    let taught;
    let mut setups = vec![
        ("No `follow`, tagged events".into(), Setup::Default),
        ("Limit: the checks and the writes".into(), Setup::Limit),
        ("`follow`".into(), Setup::Following),
    ];
    if options.known > 0 {
        taught = start(FOLLOWING).await?;
        let known = teach(&taught, options.known).await.context("teaching")?;
        let label = format!("`follow`, {} known objects", report::whole(known));
        setups.push((label, Setup::Taught(&taught)));
    }

    let load = load(options, CONNECTIONS);
    let stories = [(MIX, stories::payment(), Writes::Payment), (ALL_TAGGED, stories::new_checkout(), Writes::Session)];
    for (heading, story, writes) in stories {
        let source = Source::new(story);
        let tagged = Source::new(stories::checkout());
        let rows = interleave(options, &setups, async |setup| {
            let rig = match setup {
                Setup::Default => return start(ROUTES).await?.warm_and_measure(&tagged, load).await,
                Setup::Limit => &Rig::limit(writes).await?,
                Setup::Following => &start(FOLLOWING).await?,
                Setup::Taught(rig) => rig,
            };
            rig.warm_and_measure(&source, load).await
        })
        .await?;

        println!("{heading}\n");
        report::figures(&rows, &[RATE, ROUTED_RATE, P99, CPU, NATS_CPU, PEAK_RSS]);
        let columns = [RATE, ROUTED_RATE, CPU, NATS_CPU];
        report::ratios(&rows, &rows[0], &columns);
        if let following @ [few, _many] = &rows[2..] {
            report::ratios(following, few, &columns);
        }
    }
    Ok(())
}

/// Sends tagged events until they have named at least `wanted` objects, and says how many.
async fn teach(rig: &Rig, wanted: usize) -> Result<usize> {
    let source = Source::new(stories::lesson());
    let load = Load { connections: CONNECTIONS, duration: Duration::from_secs(1) };
    let mut known = 0;
    while known < wanted {
        known += rig.measure(&source, load).await?.events * OBJECTS_PER_LESSON;
        eprintln!("taught {known} of {wanted} objects");
    }
    Ok(known)
}
