//! A look-up that fails keeps its event parked, says why, and is tried again.

use super::*;

/// With a wait so short that only the failure keeps the event from the `untagged` route.
fn impatient(rig: &Rig) -> Setup {
    rig.looking_up().env("FOLLOW_WAIT", "100ms").env("RUST_LOG", "debug")
}

fn old_refund(business: &mut Business) -> Vec<Event> {
    let old = business.before(YEARS, |past| past.buy("a.example"));
    business.refund(&old);
    of_type(business.events(), "refund.")
}

async fn stays_parked(rig: &Rig, router: &Router, event: &Event, cause: &str) {
    router.wait_for_log(&["look-up failed", cause]).await;
    let failed = r#"lookups_total{outcome="failed"}"#;
    eventually("it is tried again", async || value(router, failed).await >= Some(2.0)).await;
    reaches(router, FAILING, 1.0).await;
    assert_eq!(parked_for(router, event).await.as_deref(), Some("awaiting_owner"));
    assert_eq!(rig.nats.count("stripe.>").await, 0);
    let doctor = router.run(&["doctor"]).await.failed().says(&[event.id(), cause]);
    assert_no_key(&[doctor.text(), router.process().stdout(), router.process().stderr()].concat());
}

#[tokio::test]
async fn an_error_never_becomes_a_hand_over() {
    let other = json!({"object": "list", "data": [{"id": "cs_other", "object": "checkout.session"}]});
    let troubles = [
        (Answer::status(500).header("stripe-should-retry", "false"), "HTTP 500"),
        (Answer::status(401), "HTTP 401"),
        (Answer::status(404), "HTTP 404"),
        (Answer::ok().body("<html>Sign in to use this network</html>"), "not what Stripe sends"),
        (Answer::ok().body(other.to_string()), "not what Stripe sends"),
    ];
    let case = async |(answer, cause): (Answer, &str)| {
        let mut rig = Rig::start().await;
        let events = old_refund(&mut rig.business);
        rig.api.trouble(move |request| (!request.path.contains("limit=1")).then(|| answer.clone()));
        let router = impatient(&rig).serve().await;
        post_all(&router, &events).await;
        stays_parked(&rig, &router, &events[0], cause).await;
        rig.api.recover();
        rig.holds("stripe.a", &events).await;
        reaches(&router, FAILING, 0.0).await;
    };
    futures_util::future::join_all(troubles.map(case)).await;
}

#[tokio::test]
async fn a_missing_permission_is_named_and_granting_it_releases_the_event() {
    let mut rig = Rig::start().await;
    let events = old_refund(&mut rig.business);
    rig.api.key(API_KEY, "acct_platform", &["checkout_session_read"]);
    let router = impatient(&rig).serve().await;
    post_all(&router, &events).await;
    stays_parked(&rig, &router, &events[0], "checkout_session_read").await;
    rig.api.key(API_KEY, "acct_platform", &[]);
    rig.holds("stripe.a", &events).await;
}

#[tokio::test]
async fn failed_replays_leave_one_timer_which_releases_the_event_in_the_end() {
    let mut rig = Rig::start().await;
    let events = old_refund(&mut rig.business);
    rig.api.trouble(|_| Some(Answer::status(500).header("stripe-should-retry", "false")));
    let router = impatient(&rig).env("STRIPE_API_RATE", "1000").serve().await;
    post_all(&router, &events).await;
    router.wait_for_log(&["look-up failed"]).await;
    for _ in 0..3 {
        router.run(&["replay", "--parked"]).await.failed();
    }
    eventually("one timer is left", async || rig.nats.count("stripe-router._internal.jobs.review").await == 1).await;
    rig.api.recover();
    rig.holds("stripe.a", &events).await;
}

#[tokio::test]
async fn a_key_of_another_account_proves_nothing() {
    let mut rig = Rig::start().await;
    let events = old_refund(&mut rig.business);
    rig.api.key(API_KEY, "acct_other", &[]);
    let router = impatient(&rig).serve().await;
    post_all(&router, &events).await;
    stays_parked(&rig, &router, &events[0], "another account or mode").await;
}

#[tokio::test]
async fn a_live_event_waits_for_a_live_key_which_may_come_without_a_restart() {
    let rig = Rig::start().await;
    let events = old_refund(&mut Business::new(rig.api.account("acct_platform", true)));
    let setup = impatient(&rig).without("STRIPE_API_KEY").env("STRIPE_API_KEY_FILE", "keys").file("keys", API_KEY);
    let router = setup.serve().await;
    post_all(&router, &events).await;
    router.wait_for_log(&["look-up failed", "no API key for live mode"]).await;
    assert_eq!(rig.api.requests().len(), 0);
    stays_parked(&rig, &router, &events[0], "no API key for live mode").await;
    rig.api.key("rk_live_added", "acct_platform", &[]);
    router.setup().replace("keys", format!("{API_KEY},rk_live_added"));
    rig.holds("stripe.a", &events).await;
}

#[tokio::test]
async fn a_stripe_that_hangs_holds_up_no_webhook_and_no_other_release() {
    let mut rig = Rig::start().await;
    rig.api.trouble(|_| Some(Answer::hang()));
    let router = impatient(&rig).serve().await;
    for _ in 0..40 {
        post_all(&router, &old_refund(&mut rig.business)).await;
    }
    eventually("Stripe is asked", async || rig.api.requests().len() >= 8).await;
    rig.business.subscribe("b.example");
    let events = rig.post(&router).await;
    rig.holds("stripe.b", &events).await;
    assert_eq!(rig.nats.count("stripe.legacy").await, 0);
}

#[tokio::test]
async fn a_look_up_that_a_crash_cut_short_is_made_again() {
    let mut rig = Rig::start().await;
    rig.api.trouble(|_| Some(Answer::hang()));
    let mut router = impatient(&rig).serve().await;
    let events = old_refund(&mut rig.business);
    post_all(&router, &events).await;
    eventually("Stripe is asked", async || !rig.api.requests().is_empty()).await;
    rig.api.recover();
    router.restart().await;
    rig.holds("stripe.a", &events).await;
}

#[tokio::test]
async fn look_ups_are_shown_as_failing_for_as_long_as_any_event_is_stuck() {
    let mut rig = Rig::start().await;
    rig.api.key(API_KEY, "acct_other", &[]);
    let router = impatient(&rig).serve().await;
    let events: Vec<Event> = (0..3).flat_map(|_| old_refund(&mut rig.business)).collect();
    post_all(&router, &events).await;
    for event in &events {
        router.wait_for_log(&["look-up failed", event.id()]).await;
    }
    // Nothing is tried again from here on.
    router.terminate().await;
    for event in events.iter().rev() {
        router.run(&["doctor"]).await.failed().says(&["stays parked"]);
        let refund = event.json()["data"]["object"]["id"].as_str().unwrap();
        router.run(&["discard", "--parked", "--object", refund, "--yes"]).await.succeeded();
    }
    router.run(&["doctor"]).await.says(&["none is failing"]);
}
