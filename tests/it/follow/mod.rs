//! `follow: true`: untagged events reach the site of the object that they belong to.

mod clocks;
mod costs;
mod customers;
mod hand_over;
mod life_cycles;
mod links;
pub mod objects;
mod owners;
mod reasons;
pub mod recorded;
mod stories;

use crate::support::*;

const ROUTES: &str = "
stripe.a: {sites: [a.example], follow: true}
stripe.b: {sites: [b.example], follow: true}
";

const WITH_LEGACY: &str = "
stripe.a: {sites: [a.example], follow: true}
stripe.b: {sites: [b.example], follow: true}
stripe.legacy: {untagged: true}
";

async fn waiting(nats: &Nats, routes: &str, wait: &str) -> Router {
    Router::with(nats).routes(routes).env("HAND_OVER", "after-wait").env("FOLLOW_WAIT", wait).serve().await
}

async fn following(nats: &Nats) -> Router {
    Router::with(nats).routes(ROUTES).serve().await
}

/// Waits until no event is due to be looked at again, so that whatever will be released has been.
pub async fn settled(nats: &Nats) {
    // One job can have over a thousand events to release, on a loaded machine.
    eventually_within(std::time::Duration::from_secs(120), "no job is left", async || {
        let info = nats.try_api("STREAM.INFO.stripe-router-jobs", serde_json::Value::Null).await?;
        (info["state"]["messages"] == 0).then_some(())
    })
    .await;
}

async fn sorted_ids(nats: &Nats, subject: &str) -> Vec<String> {
    let mut ids = nats.ids(subject).await;
    ids.sort();
    ids
}

fn ids_of<'a>(events: impl IntoIterator<Item = &'a Event>) -> Vec<String> {
    let mut ids: Vec<String> = events.into_iter().map(|event| event.id().to_owned()).collect();
    ids.sort();
    ids
}

/// Why the event is parked, if it is.
pub async fn parked_for(router: &Router, event: &Event) -> Option<String> {
    let rows = router.run(&["events", "--parked", "--json"]).await.succeeded().json_lines();
    rows.iter().find(|row| row["id"] == event.id()).map(|row| row["reason"].as_str().unwrap().to_owned())
}
