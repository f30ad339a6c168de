//! Tenants' problems, in alerts and on the Accounts page.

use super::*;

fn platform(rig: &Rig, tenants: usize, more: &str) -> Setup {
    let file = format!("subject: stripe.tenants\nurl: '{}'\nbearer: b\n{more}", rig.handler.url("/{account}"));
    let setup = rig.setup().routes("stripe.tenants: {accounts: '*'}").destination("tenants", file);
    (0..tenants).fold(setup, |setup, n| setup.account(&format!("t{n:02}"), "whsec_t"))
}

async fn post(router: &Router, tenant: &str) {
    router.post_as(tenant, "whsec_t", Event::untagged()).await.subjects();
}

/// Of the Accounts page, in order.
async fn rows(router: &Router) -> Vec<String> {
    let page = router.admin_get("/accounts").await;
    assert_eq!(page.status, 200, "{}", page.text);
    page.text.split("<tr").skip(2).map(text).collect()
}

#[tokio::test]
async fn one_tenant_whose_handler_hangs_comes_first_and_stays_failing_while_others_succeed() {
    let rig = Rig::start().await;
    rig.handler.answer(|request| if request.path == "/t17" { Answer::hang() } else { Answer::ok() });
    let router = platform(&rig, 30, &format!("timeout: 2s\n{KEEP_TRYING}")).serve().await;
    post(&router, "t17").await;
    let title = "`tenants` is failing for the account `t17`";
    rig.appears(&router, "destination_failing", title, "timeout").await;
    post(&router, "t03").await;
    router.wait_for_log(&[r#""delivered""#, "t03"]).await;
    let rows = rows(&router).await;
    assert!(rows[0].starts_with("`t17`") && rows[0].contains("`tenants` is failing: timeout"), "{}", rows[0]);
    assert!(rows[1..].iter().all(|row| !row.contains("failing")));
    rig.handler.answer(|_| Answer::ok());
    rig.ends(&router, "destination_failing", title).await;
}

#[tokio::test]
async fn a_tenant_whose_events_have_died_is_not_mended_by_anothers_success() {
    let rig = Rig::start().await;
    rig.handler.answer(|request| Answer::status(if request.path == "/t01" { 500 } else { 200 }));
    let router = platform(&rig, 2, "retry: {first: 10ms, give_up_after: 20ms}").serve().await;
    post(&router, "t01").await;
    router.wait_for_log(&["dead letter"]).await;
    post(&router, "t00").await;
    let status = async || rig.nats.stream_messages(STATE, "stripe-router._internal.state.status.tenants").await;
    let is_settled = |status: Value| status["failing"]["t01"]["idle"] == true && status["last_success"].is_string();
    eventually("nothing waits", async || status().await.iter().any(|status| is_settled(status.json()))).await;
    assert_eq!(router.run(&["destinations", "--json"]).await.json()["state"], "failing");
    let first = &rows(&router).await[0];
    assert!(first.starts_with("`t01`") && first.contains("is failing") && first.contains("1 dead letter"), "{first}");
}

#[tokio::test]
async fn many_failing_tenants_make_one_message_and_each_has_its_row() {
    let rig = Rig::start().await;
    rig.handler.answer(|_| Answer::status(500));
    let setup = platform(&rig, 60, "retry: {first: 1h, max: 1h}");
    let router = setup.clone().without("ALERT_URL").serve().await;
    for n in 0..60 {
        post(&router, &format!("t{n:02}")).await;
    }
    reaches(&router, &series("destination_failing"), 60.0).await;
    let rows = rows(&router).await;
    assert_eq!(rows.iter().filter(|row| row.contains("is failing")).count(), 60, "{rows:?}");
    let _others = tokio::join!(setup.clone().serve(), setup.serve());
    let message = rig.told(&["60 new problems"]).await;
    assert!(message.contains("And 57 more of this kind") && message.len() < 1500, "{message}");
    after_two_looks(&router).await;
    assert_eq!(rig.messages().iter().filter(|text| text.contains("is failing")).count(), 1);
}

#[tokio::test]
async fn a_row_shows_present_trouble_only() {
    let rig = Rig::start().await;
    let setup = rig.setup().routes("stripe.tenants: {accounts: '*'}").env("ACCOUNT_MAX_BYTES", "1MiB");
    let router = setup.account("mended", "whsec_t").account("noisy", "whsec_t").serve().await;
    let large = || Event::untagged().padded_to(600 << 10);
    router.post_as("noisy", "whsec_t", large()).await.subjects();
    router.post_as("noisy", "whsec_t", large()).await.refused(429, "over_quota");
    let title = "Webhooks get `over_quota` for the account `noisy`";
    rig.appears(&router, "over_quota", title, "ACCOUNT_MAX_BYTES").await;
    for tenant in ["noisy", "mended", "mended", "mended"] {
        router.post_as(tenant, "whsec_wrong", Event::untagged()).await.refused(400, "invalid_signature");
    }
    post(&router, "mended").await;
    let rows = rows(&router).await;
    assert!(rows[0].starts_with("`noisy`") && rows[0].contains("over_quota"), "{rows:?}");
    assert!(rows.iter().all(|row| !row.contains("signature")), "{rows:?}");
    post(&router, "noisy").await;
    rig.ends(&router, "over_quota", title).await;
}
