//! Parked events in groups, and acting on a group.

use serde_json::json;

use super::*;
use crate::follow::objects::about;
use crate::support::Nats;

/// Stores a parked event as a router did at that time.
async fn park(nats: &Nats, event: &Event, reason: &str, received: &str) {
    let headers = [("Format", "1"), ("Account", "default"), ("Reason", reason), ("Received", received)];
    let headers = headers.map(|(name, value)| (format!("Stripe-Router-{name}"), value));
    let subject = format!("stripe-router._internal.parked.default.{}", event.id());
    nats.publish(&subject, &headers.each_ref().map(|(name, value)| (name.as_str(), *value)), event).await;
}

#[tokio::test]
async fn a_lost_dispute_needs_attention_and_a_payout_does_not() {
    let nats = Nats::start().await;
    let router = Router::with(&nats).serve().await;
    let dispute = || about("charge.dispute.created", "dispute", "dp_1", json!({"charge": "ch_1"}));
    let payout = || about("payout.paid", "payout", "po_1", json!({}));
    for event in [dispute(), payout(), Event::for_site("other.test")] {
        router.post(event).await.filtered();
    }
    let (lost, then) = (dispute(), "2020-01-01T00:00:00.000Z");
    park(&nats, &lost, "missing_site", then).await;
    park(&nats, &payout(), "missing_site", then).await;

    let groups = json_of(&router, &["events", "--parked", "--summary"]).await;
    let brief: Vec<Value> =
        groups.iter().map(|g| json!([g["reason"], g["type"], g["count"], g["attention"]])).collect();
    let expected = json!([
        ["missing_site", "charge.dispute.created", 1, true],
        ["unknown_site", "payment_intent.succeeded", 1, true],
        ["missing_site", "payout.paid", 2, false],
        ["missing_site", "charge.dispute.created", 1, false],
    ]);
    assert_eq!((json!(brief), &groups[2]["oldest"]), (expected, &json!(then)));
    router.run(&["events", "--parked", "--summary"]).await.succeeded().says(&["follow: true", "2 needing attention"]);
    assert_eq!(listed(&router, &["--attention", "--type", "charge.*"]).await, [lost.id()]);

    let page = open(&router, "/parked").await.says(&["Needs attention 2 events", "Expected 3 events", "follow: true"]);
    assert_eq!(open(&router, &page.link("/parked?reason=missing_site&exact_type=charge")).await.ids(), [lost.id()]);
    open(&router, "/").await.says(&["Parked 5 2 need attention"]);
    let gauge = |events| format!("stripe_router_parked_attention_events{{reason=\"missing_site\"}} {events}\n");
    eventually("the gauge is 1", async || router.admin_get("/metrics").await.text.contains(&gauge(1))).await;

    open(&router, &page.link("/discard?state")).await.says(&["5 events would be", "2 events in need of attention"]);
    let count = open(&router, &page.link("/discard?reason=missing_site&exact_type=payout")).await;
    let count = count.says(&["2 events would be discarded"]);
    router.post(payout()).await.filtered();
    count.confirm(&router, "Discard finished").await.says(&["2 events discarded"]);
    open(&router, "/parked").await.says(&["Needs attention 2 events", "Expected 2 events"]);
}

#[tokio::test]
async fn the_row_of_an_unknown_site_replays_its_own_events_alone() {
    let nats = Nats::start().await;
    let routes = |regions| format!("stripe.live: {{metadata: {{environment: [production], region: [{regions}]}}}}");
    let router = Router::with(&nats).routes(routes("eu-1")).serve().await;
    let events =
        ["us-1", "us-1", "us-2"].map(|region| Event::tagged(json!({"environment": "production", "region": region})));
    for event in &events {
        assert_eq!(router.post(event).await.filtered(), "unknown_site");
    }
    reload(&router, &routes("us-1, us-2")).await;
    let overview = open(&router, "/").await.says(&["environment production region us-1 2"]);
    open(&router, &overview.link("/replay")).await.says(&["Replay 2 events"]).replay(&router).await;
    assert_eq!(nats.ids("stripe.live").await, [events[0].id(), events[1].id()]);
}

#[tokio::test]
async fn a_replay_that_leaves_events_parked_moves_them_to_the_end_and_changes_no_count() {
    let nats = Nats::start().await;
    let router = Router::with(&nats).serve().await;
    let mut ids = Vec::new();
    for event in (0..60).map(|_| Event::untagged()) {
        router.post(&event).await.filtered();
        ids.push(event.id().to_owned());
    }
    ids.extend(post_all(&router, "other.test", 600).await);
    let counts = ["Unknown sites 600 parked events", "site other.test 600"];
    open(&router, "/").await.says(&counts);

    // Each gets a new reason, and so is written to the end of the stream.
    reload(&router, FOLLOWING).await;
    assert_eq!(json_of(&router, &["replay", "--parked", "--reason", "missing_site"]).await[0]["left"], 60);
    ids.rotate_left(60);
    assert_eq!(listed(&router, &["--parked"]).await, ids);
    let (mut shown, mut next) = (Vec::new(), Some("/parked".to_owned()));
    while let Some(path) = next {
        let page = open(&router, &path).await;
        shown.extend(page.ids());
        next = page.next();
    }
    assert_eq!(shown, Vec::from_iter(ids.iter().rev().cloned()));
    open(&router, "/").await.says(&counts);
    open(&router, "/parked").await.says(&["awaiting_owner 60 events"]);

    // Events that leave the middle of the stream are missed by no count.
    for id in [&ids[100], &ids[550]] {
        router.run(&["discard", "--parked", "--id", id, "--yes"]).await.succeeded();
    }
    open(&router, "/").await.says(&["Parked 658 598 need attention", "site other.test 598"]);
}

#[tokio::test]
async fn nothing_is_done_if_the_events_have_changed_since_they_were_counted() {
    let nats = Nats::start().await;
    let router = Router::with(&nats).serve().await;
    post_all(&router, "a.test", 1).await;
    post_all(&router, "b.test", 2).await;
    reload(&router, "stripe.new: [a.test]").await;
    let count = open(&router, "/replay?state=parked").await.says(&["Replay 1 event"]);
    reload(&router, "stripe.new: [a.test, b.test]").await;
    let refusal = count.confirm(&router, "Nothing was done").await;
    assert_eq!(nats.count("stripe.new").await, 0);
    open(&router, &refusal.link("/replay?")).await.says(&["Replay 3 events"]);
}
