//! `sign_as_account`.

use super::*;

#[tokio::test]
async fn one_destination_signs_each_event_with_its_own_accounts_secrets() {
    let (nats, receiver) = tokio::join!(Nats::start(), Receiver::start());
    let setup = platform(&nats).routes("stripe.tenants: {accounts: ['*', default]}").account("filed", "whsec_filed");
    let router = setup.destination("tenants", tenants_file(&receiver, "")).serve().await;
    add(&router, "acme").await;
    put(&router, "rolling", json!({"signing_secrets": ["whsec_new", "whsec_old"]})).await;

    for (name, secrets) in [
        ("acme", &["whsec_of_acme"][..]),
        ("rolling", &["whsec_new", "whsec_old"]),
        ("filed", &["whsec_filed"]),
        ("default", &[SECRET]),
    ] {
        let event = Event::untagged();
        router.post_as(name, secrets[0], &event).await.subjects();
        let request = receiver.wait_for_event(event.id()).await;
        assert_eq!((&request.path[1..], &request.body[..]), (name, event.bytes()));
        assert_signed(&request, secrets);
    }
}

#[tokio::test]
async fn a_process_that_only_delivers_signs_with_todays_secret_and_sends_nothing_without_the_key() {
    let (nats, receiver) = tokio::join!(Nats::start(), Receiver::start());
    let router = platform(&nats).serve().await;
    add(&router, "acme").await;
    let event = Event::untagged();
    post(&router, "acme", &event).await.subjects();
    put(&router, "acme", json!({"signing_secrets": ["whsec_rolled"]})).await;

    let setup = platform(&nats).destination("tenants", tenants_file(&receiver, "retry: {first: 100ms, max: 200ms}"));
    let keyless = setup.clone().without("SECRETS_KEY").deliver().await;
    keyless.wait_for_log(&["delivery failed", "SECRETS_KEY"]).await;
    keyless.terminate().await;
    assert_eq!(receiver.count(), 0);

    let _deliverer = setup.deliver().await;
    assert_signed(&receiver.wait_for_event(event.id()).await, &["whsec_rolled"]);
}

#[tokio::test]
async fn check_takes_it_only_in_place_of_the_signing_secret_of_format_stripe() {
    let check = async |lines: &str| {
        let file = format!("subject: stripe.tenants\nurl: https://app.example.com/hook\n{lines}\n");
        Setup::new().routes(PLATFORM).destination("tenants", file).run(&["check"]).await
    };
    check("format: stripe\nsign_as_account: true").await.succeeded();
    check("format: stripe\nsign_as_account: false").await.failed().says(&["needs a `signing_secret`"]);
    check("format: stripe\nsign_as_account: true\nsigning_secret: s").await.failed().says(&["exclude each other"]);
    check("sign_as_account: true").await.failed().says(&["only with `format: stripe`"]);
}
