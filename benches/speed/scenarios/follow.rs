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
    /// Only the requests that the story needs.
    Limit(Writes),
    /// Started anew for each run, so that it knows next to nothing.
    Following,
    Taught(&'a Rig),
}

pub async fn run(options: &Options, router: &Path) -> Result<()> {
    println!("## Following\n");
    let start = async |routes| Rig::router(router, Fsync::Default, routes, &[]).await;
    let rig;
    let mut taught = None;
    if options.known > 0 {
        rig = start(FOLLOWING).await?;
        let known = teach(&rig, options.known).await.context("teaching")?;
        taught = Some((format!("`follow`, {} known objects", report::whole(known)), &rig));
    }

    let load = load(options, CONNECTIONS);
    let of_payment = [("Limit: the 17 writes", Writes::Payment), ("Limit: all 25 requests", Writes::WholePayment)];
    let of_session = [("Limit: the writes", Writes::Session)];
    let stories = [(MIX, stories::payment(), &of_payment[..]), (ALL_TAGGED, stories::new_checkout(), &of_session[..])];
    for (heading, story, limits) in stories {
        let mut setups = vec![("No `follow`, tagged events".into(), Setup::Default)];
        setups.extend(limits.iter().map(|&(label, writes)| (label.into(), Setup::Limit(writes))));
        setups.push(("`follow`".into(), Setup::Following));
        setups.extend(taught.clone().map(|(label, rig)| (label, Setup::Taught(rig))));
        let source = Source::new(story);
        let tagged = Source::new(stories::checkout());
        let rows = interleave(options, &setups, async |setup| {
            let rig = match setup {
                Setup::Default => return start(ROUTES).await?.warm_and_measure(&tagged, load).await,
                Setup::Limit(writes) => &Rig::limit(*writes).await?,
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
        if let following @ [few, _many] = &rows[1 + limits.len()..] {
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
