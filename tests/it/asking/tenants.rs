//! An account from the API is looked up, reconciled and backfilled with its own key, until it is removed.

use super::*;

const TENANTS: &str = "tenants: {accounts: ['*'], sites: [a.example], follow: true}";
const RECORDS: &str = "stripe-router._internal.state.stripe.acme.>";
const TENANTS_FAILING: &str = r#"lookups_failing{accounts="named"}"#;

fn platform(setup: Setup) -> Setup {
    setup.routes(TENANTS).env("SECRETS_KEY", "ab".repeat(32)).env("API_TOKEN", "token")
}

async fn put(router: &Router, api_keys: &[&str]) {
    let body = json!({"signing_secrets": ["whsec_acme"], "api_keys": api_keys}).to_string();
    let request = client().put(router.admin_url("/api/v1/accounts/acme")).bearer_auth("token").body(body);
    assert!(matches!(Response::to(request).await.unwrap().status, 200 | 201));
}

fn old_refund(rig: &Rig) -> Event {
    let mut business = Business::new(rig.api.account("acct_tenant", false));
    let old = business.before(YEARS, |past| past.buy("a.example"));
    business.refund(&old);
    business.events().remove(0)
}

#[tokio::test]
async fn its_key_serves_look_ups_and_its_removal_ends_their_alert() {
    let rig = Rig::start().await;
    rig.api.key("rk_test_tenant", "acct_tenant", &[]);
    let router = platform(rig.looking_up()).env("STRIPE_LOOKUPS", "true").serve().await;
    put(&router, &["rk_test_tenant"]).await;
    let refund = old_refund(&rig);
    router.post_as("acme", "whsec_acme", &refund).await;
    rig.holds("tenants", &[refund]).await;

    put(&router, &[]).await;
    router.post_as("acme", "whsec_acme", old_refund(&rig)).await;
    reaches(&router, TENANTS_FAILING, 1.0).await;
    router.run(&["accounts", "remove", "acme"]).await.succeeded();
    reaches(&router, TENANTS_FAILING, 0.0).await;
    assert!(rig.api.requests().iter().all(|request| request.header("authorization") == Some("Bearer rk_test_tenant")));
}

#[tokio::test]
async fn its_key_serves_reconciling_and_its_removal_drops_how_far_that_had_come() {
    let rig = Rig::start().await;
    rig.api.key("rk_test_tenant", "acct_tenant", &[]);
    let router = reconcile::reconciling(platform(rig.setup())).serve().await;
    put(&router, &["rk_test_tenant"]).await;
    eventually("reconciling has begun", async || rig.nats.count(RECORDS).await == 1).await;
    let second = now();
    eventually("a later second begins", async || now() > second).await;
    let missed = [Event::for_site("a.example")];
    rig.api.account("acct_tenant", false).list(&missed);
    rig.holds("tenants", &missed).await;

    router.run(&["accounts", "remove", "acme"]).await.succeeded();
    router.wait_for_log(&["removed acme"]).await;
    eventually("its record is gone", async || rig.nats.count(RECORDS).await == 0).await;
}

#[tokio::test]
async fn backfill_never_reads_it_with_the_platforms_key() {
    let rig = Rig::start().await;
    rig.api.key("rk_test_tenant", "acct_tenant", &[]);
    let router = platform(rig.setup()).serve().await;
    let own = [Event::for_site("a.example")];
    rig.api.account("acct_tenant", false).list(&own);
    rig.api.platform().list([&Event::for_site("a.example")]);
    let backfill = ["backfill", "--since", "1h", "--account", "acme"];

    put(&router, &[]).await;
    router.run(&backfill).await.failed().says(&["acme has no API key of its own"]);
    put(&router, &["rk_test_tenant"]).await;
    router.setup().clone().without("SECRETS_KEY").run(&backfill).await.failed().says(&["SECRETS_KEY is not set"]);
    router.run(&backfill).await.succeeded();
    rig.holds("tenants", &own).await;
}
