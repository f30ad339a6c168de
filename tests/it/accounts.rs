//! Several Stripe accounts on one router.

use crate::support::*;

const ROUTES: &str = "
stripe.shop: [shop.example.com]
stripe.tenants: {accounts: '*'}
";

fn with_tenants(nats: &Nats) -> Setup {
    let setup = Router::with(nats).routes(ROUTES);
    setup.account("acme", "whsec_acme\n").account("zeta", "whsec_zeta\n")
}

async fn passes(router: &Router, account: &str, secret: &str) -> bool {
    let response = router.post_as(account, secret, Event::untagged()).await;
    if response.status != 200 {
        response.refused(400, "invalid_signature");
    }
    response.status == 200
}

async fn wait_until(router: &Router, account: &str, secret: &str, pass: bool) {
    let what = format!("{secret} passes for {account}: {pass}");
    eventually(&what, async || passes(router, account, secret).await == pass).await;
}

#[tokio::test]
async fn a_secret_passes_at_its_own_accounts_url_only() {
    let nats = Nats::start().await;
    let router = with_tenants(&nats).serve().await;
    assert!(passes(&router, "acme", "whsec_acme").await);
    for (account, secret) in [
        ("acme", "whsec_zeta"),
        ("acme", SECRET),
        ("", "whsec_acme"),
        ("default", "whsec_acme"),
        ("ACME", "whsec_acme"),
        ("nobody", SECRET),
        ("nobody", ""),
        ("..%2Faccounts%2Facme", "whsec_acme"),
    ] {
        assert!(!passes(&router, account, secret).await, "{secret} at {account:?}");
    }
    router.wait_for_log(&["WARN", "unknown", "account"]).await;
    assert_eq!(nats.count("stripe.>").await, 1);
}

#[tokio::test]
async fn a_tenant_that_signs_anothers_site_and_event_id_gains_and_suppresses_nothing() {
    let nats = Nats::start().await;
    let router = with_tenants(&nats).serve().await;
    let event = Event::for_site("shop.example.com");

    for (account, secret) in [("acme", "whsec_acme"), ("zeta", "whsec_zeta")] {
        let response = router.post_as(account, secret, &event).await;
        assert_eq!(response.subjects(), ["stripe.tenants"]);
    }
    assert_eq!(router.post(&event).await.subjects(), ["stripe.shop"]);

    assert_eq!(nats.count("stripe.shop").await, 1);
    let stored = nats.messages("stripe.tenants").await;
    let accounts: Vec<_> = stored.iter().map(|m| m.header("Stripe-Router-Account")).collect();
    assert_eq!(accounts, [Some("acme"), Some("zeta")]);
}

#[tokio::test]
async fn subjects_and_ids_that_run_together_alike_are_not_duplicates() {
    let nats = Nats::start().await;
    let separators = [":", "/", "|", "-", "_", ".", ""];
    let routes: String = separators.iter().enumerate().map(|(n, s)| format!("'stripe.a{s}b': [s{n}]\n")).collect();
    let router = Router::with(&nats).routes(routes + "stripe.a: [short]").serve().await;
    for (n, separator) in separators.iter().enumerate() {
        let long = Event::for_site(&format!("s{n}")).with("id", format!("c{n}"));
        let short = Event::for_site("short").with("id", format!("b{separator}c{n}"));
        for event in [long, short] {
            assert_eq!(router.post(event).await.subjects().len(), 1);
        }
    }
    assert_eq!(nats.count("stripe.>").await, 2 * separators.len() as u64);
}

#[tokio::test]
async fn a_tenant_is_added_rolled_and_removed_live() {
    let nats = Nats::start().await;
    let router = with_tenants(&nats).serve().await;
    let files = router.setup();

    files.write("accounts/new", "whsec_first");
    wait_until(&router, "new", "whsec_first", true).await;

    files.replace("accounts/new", "\u{feff} whsec_first \r\n\r\nwhsec_second\r\n");
    wait_until(&router, "new", "whsec_second", true).await;
    assert!(passes(&router, "new", "whsec_first").await);
    assert!(!passes(&router, "new", "").await);

    files.write("accounts/new", "whsec_second");
    wait_until(&router, "new", "whsec_first", false).await;

    files.remove("accounts/new");
    wait_until(&router, "new", "whsec_second", false).await;
    assert!(passes(&router, "acme", "whsec_acme").await);
}

#[tokio::test]
async fn a_kubernetes_secret_mount_serves_as_accounts_dir() {
    let nats = Nats::start().await;
    let setup = Router::with(&nats).routes(ROUTES).accounts_dir();
    setup.project("accounts", &[("acme", "whsec_old"), ("gone", "whsec_gone")]);
    let router = setup.serve().await;
    assert!(passes(&router, "gone", "whsec_gone").await);

    router.setup().project("accounts", &[("acme", "whsec_new"), ("zeta", "whsec_zeta")]);

    wait_until(&router, "acme", "whsec_new", true).await;
    wait_until(&router, "zeta", "whsec_zeta", true).await;
    wait_until(&router, "gone", "whsec_gone", false).await;
    assert!(!passes(&router, "acme", "whsec_old").await);
    assert!(router.logs(&["ERROR"]).is_empty());
}

#[tokio::test]
async fn a_bad_account_file_disturbs_no_other_and_cannot_stand_in_for_default() {
    let nats = Nats::start().await;
    let router = with_tenants(&nats).serve().await;
    router.setup().write("accounts/default", "whsec_usurper");
    router.setup().write("accounts/empty", "\n");
    router.setup().write("accounts/later", "whsec_later");

    wait_until(&router, "later", "whsec_later", true).await;
    router.wait_for_log(&["accounts/default"]).await;
    for (account, secret) in [("", "whsec_usurper"), ("default", "whsec_usurper"), ("empty", "")] {
        assert!(!passes(&router, account, secret).await, "{account:?}");
    }
    assert!(passes(&router, "", SECRET).await);
}

#[tokio::test]
async fn accounts_dir_alone_is_enough_to_serve() {
    let nats = Nats::start().await;
    let router = with_tenants(&nats).without("STRIPE_WEBHOOK_SECRET").serve().await;
    assert!(passes(&router, "acme", "whsec_acme").await);
    assert!(!passes(&router, "", "").await);
}

#[tokio::test]
async fn check_names_bad_account_files_without_showing_their_secrets() {
    let too_long = "a".repeat(65);
    for name in ["default", "acme.txt", too_long.as_str()] {
        let output = Setup::new().account(name, "whsec_hush").run(&["check"]).await;
        assert!(!output.failed().says(&[name]).text().contains("hush"));
    }
    Setup::new().account("empty", "").run(&["check"]).await.failed().says(&["empty"]);
}
