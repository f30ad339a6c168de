//! Leaf nodes, TLS first, nkeys, private inboxes and missing permissions.

use nkeys::KeyPair;

use super::*;
use crate::bus_access::{assert_kept_out, operator_mode};

fn user_with(permissions: &str) -> String {
    format!("authorization {{ users: [{{user: router, password: x, permissions: {{ {permissions} }} }}] }}")
}

fn as_user(nats: &Nats) -> Setup {
    Setup::new().env("NATS_URL", format!("nats://router:x@{}", nats.addr()))
}

#[tokio::test]
async fn a_leaf_node_reaches_the_jetstream_domain_that_is_named() {
    let port = Port::reserve();
    let hub =
        Nats::start_with(&format!("jetstream {{ domain: hub }}\nleafnodes {{ listen: \"{}\" }}", port.addr())).await;
    let remote = format!("leafnodes {{ remotes: [{{url: \"nats://{}\"}}] }}", port.addr());
    let leaf = Nats::start_with(&format!("jetstream {{ domain: edge }}\n{remote}")).await;
    assert_kept_out(Router::with(&leaf).env("NATS_DOMAIN", "nowhere"), "nats_domain").await;
    doctor_finds(&Router::with(&leaf).env("NATS_DOMAIN", "nowhere"), "fault", &["NATS_DOMAIN"]).await;
    assert_everything_works(Router::with(&leaf).env("NATS_DOMAIN", "hub")).await;
    assert_eq!((hub.count("stripe.shop").await, leaf.stream_names().await.len()), (14, 0));
}

#[tokio::test]
async fn a_server_that_starts_with_tls_works_with_nats_tls_first_and_the_log_suggests_that() {
    let authority = Authority::new();
    let server = authority.identity();
    let config = format!("tls {{ cert_file: {:?}, key_file: {:?}, handshake_first: true }}", server.cert, server.key);
    let nats = Nats::start_with(&config).await;
    let setup = Router::with(&nats).env("NATS_CA_FILE", authority.ca_file());
    let router = setup.clone().env("NATS_TLS_FIRST", "true").serve().await;
    assert_eq!(router.post(event()).await.subjects(), ["stripe.shop"]);
    assert_kept_out(setup, "nats_tls_first").await;
}

#[tokio::test]
async fn an_nkey_seed_works_as_text_or_from_a_file_and_is_never_printed() {
    let user = KeyPair::new_user();
    let nats = Nats::start_with(&format!("authorization {{ users: [{{nkey: {}}}] }}", user.public_key())).await;
    let seed = user.seed().unwrap();
    let file = format!("-----BEGIN USER NKEY SEED-----\r\n{seed}\r\n------END USER NKEY SEED------\r\n");
    let setup = Router::with(&nats).file("user.nk", file).env("RUST_LOG", "trace");
    for (name, value) in [("NATS_NKEY", seed.as_str()), ("NATS_NKEY", "user.nk"), ("NATS_NKEY_FILE", "user.nk")] {
        let router = setup.clone().env(name, value).serve().await;
        assert_eq!(router.post(event()).await.subjects(), ["stripe.shop"]);
        assert!(!router.process().stderr().contains(&seed));
    }
    assert_kept_out(setup.clone().env("NATS_NKEY", KeyPair::new_user().seed().unwrap()), "authorization").await;
    let cut_short = setup.env("NATS_NKEY", &seed[..50]).run(&["serve"]).await.failed().says(&["NATS_NKEY", "seed"]);
    assert!(!cut_short.text().contains(&seed[..50]));
}

#[tokio::test]
async fn a_hosted_account_with_a_jwt_and_limits_by_tier_works() {
    let tier = json!({
        "mem_storage": 0, "disk_storage": 50_000_000, "streams": 10, "consumer": 10, "max_bytes_required": true,
    });
    let (nats, creds) = operator_mode(json!({"tiered_limits": {"R1": tier}})).await;
    assert_everything_works(Router::with(&nats).env("NATS_CREDS", creds)).await;
}

#[tokio::test]
async fn a_user_with_the_documented_permissions_and_a_private_inbox_works() {
    let publish = r#"["stripe.>", "stripe-router._internal.>", "$JS.API.>", "$JS.ACK.>"]"#;
    let nats = Nats::start_with(&user_with(&format!(r#"publish: {publish}, subscribe: "_INBOX_router.>""#))).await;
    assert_kept_out(as_user(&nats), "nats_inbox_prefix").await;
    as_user(&nats).run(&["events"]).await.failed().says(&["NATS_INBOX_PREFIX"]);
    doctor_finds(&as_user(&nats), "fault", &["NATS_INBOX_PREFIX"]).await;
    assert_everything_works(as_user(&nats).env("NATS_INBOX_PREFIX", "_INBOX_router")).await;
}

#[tokio::test]
async fn a_router_recovers_by_itself_once_it_may_use_its_inbox() {
    let nats = Nats::start_with(&user_with(r#"subscribe: "other.>""#)).await;
    let router = as_user(&nats).start(&["serve"]).await;
    router.wait_for_log(&["NATS_INBOX_PREFIX"]).await;
    // 2.10 reloads only a file that names the store that it has.
    nats.configure(&format!("jetstream {{ store_dir: {:?} }}\n{}", nats.store_dir(), user_with(r#"subscribe: ">""#)));
    nats.process().signal(rustix::process::Signal::HUP);
    router.wait_healthy().await;
}

#[tokio::test]
async fn a_destination_is_off_if_its_user_may_not_pull_or_acknowledge() {
    for denied in ["$JS.API.CONSUMER.MSG.NEXT.>", "$JS.ACK.>"] {
        let nats = Nats::start_with(&user_with(&format!("publish: {{ deny: {denied:?} }}"))).await;
        let receiver = Receiver::start().await;
        let router = as_user(&nats).destination("shop", destination(&receiver)).serve().await;
        router.post(event()).await.subjects();
        let off = destination_that_is(router.setup(), "off").await;
        assert!(off.to_string().contains(denied.trim_end_matches('>')), "{off}");
    }
}

#[tokio::test]
async fn settings_that_cannot_work_are_refused_by_name() {
    let cases = [("NATS_DOMAIN", "a.b"), ("NATS_INBOX_PREFIX", "_INBOX.>"), ("NATS_TLS_FIRST", "maybe")];
    for (name, value) in cases {
        Setup::new().env(name, value).run(&["serve"]).await.failed().says(&[name]);
    }
}

#[tokio::test]
async fn health_and_doctor_show_a_missing_permission_that_refuses_or_stalls_events() {
    let cases = [
        ("stripe-router._internal.>", FOLLOWING),
        ("stripe-router._internal.parked.>", ROUTES),
        ("stripe-router._internal.ledger.>", ROUTES),
        ("$JS.API.CONSUMER.CREATE.stripe-router-jobs.>", FOLLOWING),
        ("$JS.API.CONSUMER.MSG.NEXT.stripe-router-jobs.>", FOLLOWING),
        ("stripe.shop", ROUTES),
    ];
    for (denied, routes) in cases {
        let nats = Nats::start_with(&user_with(&format!("publish: {{ deny: {denied:?} }}"))).await;
        let router = as_user(&nats).routes(routes).start(&["serve"]).await;
        let named = denied.trim_end_matches('>');
        if denied == "stripe.shop" {
            router.wait_healthy().await;
            assert_eq!(router.post(event()).await.status, 500);
        }
        router.wait_for_log(&["NATS is unable to store", named]).await;
        assert_eq!(router.health().await, 503, "{denied}");
        doctor_finds(router.setup(), "fault", &["permissions", named]).await;
    }
}

#[tokio::test]
async fn doctor_finds_that_delivery_cannot_work_though_no_router_could_report_it() {
    let denied = r#"publish: { deny: ["stripe-router._internal.>", "$JS.API.CONSUMER.MSG.NEXT.>"] }"#;
    let (nats, receiver) = (Nats::start_with(&user_with(denied)).await, Receiver::start().await);
    let setup = as_user(&nats).destination("shop", destination(&receiver));
    doctor_finds(&setup, "fault", &["delivery cannot work", "MSG.NEXT"]).await;
    doctor_finds(&setup, "warning", &["no router has reported on shop"]).await;
}
