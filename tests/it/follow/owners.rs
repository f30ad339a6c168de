//! Who inherits what, and who must not.

use serde_json::json;

use super::objects::*;
use super::*;

#[tokio::test]
async fn a_waiting_event_is_released_unchanged_with_its_owner_in_a_header_and_the_envelope() {
    let (nats, receiver) = (Nats::start().await, Receiver::start().await);
    let destination = format!("subject: stripe.a\nurl: {}", receiver.url("/"));
    let router = Router::with(&nats).routes(ROUTES).destination("a", destination).serve().await;
    let early = charge("ch_1", "pi_1");
    assert_eq!(router.post(&early).await.filtered(), "awaiting_owner");
    router.post(session("cs_1", json!({"payment_intent": "pi_1"})).site("A.example/")).await;

    let delivered = receiver.wait_for_event(early.id()).await;
    assert_eq!(delivered.json()["inherited"], json!({"site": "A.example/"}));
    assert_eq!(delivered.json()["data"], *early.json());
    assert_eq!(delivered.header("stripe-router-inherited"), Some("site=A.example%2F"));
    let stored = nats.messages("stripe.a").await;
    assert_eq!((stored[0].header("Stripe-Router-Inherited"), &stored[1].body[..]), (None, early.bytes()));
    settled(&nats).await;
    assert_eq!(parked_for(&router, &early).await, None);
    assert_eq!(router.post(&early).await.subjects(), ["stripe.a"]);
    assert_eq!(nats.count("stripe.a").await, 2);
}

#[tokio::test]
async fn ownership_passes_along_links_in_either_direction_and_through_expanded_objects() {
    let nats = Nats::start().await;
    let router = following(&nats).await;
    router.post(refund("re_1", json!({"charge": {"id": "ch_1", "object": "charge"}})).site("a.example")).await;
    assert_eq!(router.post(charge("ch_1", "pi_1")).await.subjects(), ["stripe.a"]);
    assert_eq!(router.post(session("cs_1", json!({"payment_intent": "pi_1"}))).await.subjects(), ["stripe.a"]);

    let copy = "data.object.parent.subscription_details.metadata.site";
    router.post(invoice("in_1", "sub_1").with(copy, "b.example")).await;
    assert_eq!(router.post(subscription("sub_1")).await.subjects(), ["stripe.b"]);
    assert_eq!(router.post(invoice("in_2", "sub_1")).await.subjects(), ["stripe.b"]);
}

#[tokio::test]
async fn only_routes_that_follow_inherit_and_their_other_conditions_still_apply() {
    let nats = Nats::start().await;
    let routes = "
        plain: {sites: [a.example]}
        refunds: {sites: [a.example], types: [refund.*], follow: true}
        live: {sites: [a.example], livemode: true, follow: true}
        everything: {sites: [a.example], follow: true}";
    let router = Router::with(&nats).routes(routes).serve().await;
    router.post(payment("pi_1").site("a.example")).await;
    assert_eq!(router.post(charge("ch_1", "pi_1")).await.subjects(), ["everything"]);
    assert_eq!(router.post(refund("re_1", json!({"charge": "ch_1"}))).await.subjects(), ["everything", "refunds"]);
}

#[tokio::test]
async fn an_events_own_tag_wins_even_if_no_route_lists_it() {
    let nats = Nats::start().await;
    let router = following(&nats).await;
    router.post(payment("pi_1").site("a.example")).await;
    assert_eq!(router.post(charge("ch_1", "pi_1").site("b.example")).await.subjects(), ["stripe.b"]);
    assert_eq!(router.post(charge("ch_2", "pi_1").site("typo.example")).await.filtered(), "unknown_site");
}

#[tokio::test]
async fn an_objects_newer_tag_replaces_its_older_by_created_and_then_by_arrival() {
    let nats = Nats::start().await;
    let router = following(&nats).await;
    let tagged = |site: &str, created: i64| subscription("sub_1").site(site).with("created", created);
    let owner = async || router.post(invoice(&fresh_id("in"), "sub_1")).await.subjects();
    router.post(session("cs_1", json!({"subscription": "sub_1"})).site("a.example")).await;
    assert_eq!(owner().await, ["stripe.a"]);
    let moved = tagged("b.example", 200);
    let moved_too = tagged("b.example", 200);
    router.post(&moved).await;
    router.post(&moved_too).await;
    router.post(tagged("a.example", 100)).await;
    assert_eq!(owner().await, ["stripe.b"]);
    router.post(tagged("a.example", 200)).await;
    assert_eq!(owner().await, ["stripe.a"]);
    router.post(&moved).await;
    router.post(&moved_too).await;
    assert_eq!(owner().await, ["stripe.a"], "a retry is no later arrival");
}

#[tokio::test]
async fn a_retry_after_a_change_of_owner_does_not_reach_the_new_owner_too() {
    let nats = Nats::start().await;
    let router = following(&nats).await;
    router.post(subscription("sub_1").site("a.example").with("created", 100)).await;
    let bill = invoice("in_1", "sub_1");
    assert_eq!(router.post(&bill).await.subjects(), ["stripe.a"]);
    router.post(subscription("sub_1").site("b.example").with("created", 200)).await;
    assert_eq!(router.post(&bill).await.subjects(), ["stripe.a"]);
    assert!(!nats.ids("stripe.b").await.contains(&bill.id().to_owned()));
}

#[tokio::test]
async fn owners_in_conflict_park_the_event_until_the_operator_replays_it() {
    let nats = Nats::start().await;
    let router = following(&nats).await;
    router.post(session("cs_1", json!({"payment_intent": "pi_1"})).site("a.example")).await;
    router.post(session("cs_2", json!({"payment_intent": "pi_1"})).site("b.example")).await;
    let torn = charge("ch_1", "pi_1");
    assert_eq!(router.post(&torn).await.filtered(), "owner_conflict");
    assert_eq!(router.run(&["replay", "--parked", "--json"]).await.json()["replayed"], 0);

    router.post(payment("pi_1").site("b.example")).await;
    settled(&nats).await;
    assert_eq!(parked_for(&router, &torn).await.unwrap(), "owner_conflict");
    assert_eq!(router.run(&["replay", "--parked", "--json"]).await.json()["to"], json!({"stripe.b": 1}));
}

#[tokio::test]
async fn a_tagged_customer_owns_its_payment_methods_and_nothing_else() {
    let nats = Nats::start().await;
    let router = following(&nats).await;
    let of_customer = |kind: &str, id: &str| about(&format!("{kind}.updated"), kind, id, json!({"customer": "cus_1"}));
    let detached = about("payment_method.detached", "payment_method", "pm_2", json!({"customer": null}))
        .with("data.previous_attributes.customer", "cus_1");
    let early = of_customer("payment_method", "pm_1");
    router.post(&early).await;
    let customer = about("customer.created", "customer", "cus_1", json!({})).site("a.example");
    let owned = [customer, detached, of_customer("source", "src_1"), of_customer("tax_id", "txi_1")];
    for event in &owned {
        assert_eq!(router.post(event).await.subjects(), ["stripe.a"]);
    }
    for kind in ["charge", "payment_intent", "invoice", "subscription", "setup_intent"] {
        let event = of_customer(kind, &fresh_id("obj")).with("data.object.payment_method", "pm_1");
        assert_eq!(router.post(event).await.filtered(), "awaiting_owner", "{kind}");
    }
    settled(&nats).await;
    assert_eq!(sorted_ids(&nats, "stripe.a").await, ids_of(owned.iter().chain([&early])));

    let card = |id: &str| about("payment_method.attached", "payment_method", id, json!({"customer": "cus_2"}));
    router.post(card("pm_3").site("b.example")).await;
    assert_eq!(router.post(card("pm_4")).await.filtered(), "shared_object");
    assert_eq!(
        router.post(about("customer.updated", "customer", "cus_2", json!({}))).await.filtered(),
        "shared_object"
    );
}

#[tokio::test]
async fn owners_never_cross_an_account_a_connect_account_or_a_mode() {
    let nats = Nats::start().await;
    let routes = ROUTES.replace("follow", "connect: [self, acct_1], follow")
        + "tenant: {accounts: [acme], sites: ['*'], follow: true}";
    let router = Router::with(&nats).routes(routes).account("acme", "whsec_acme").serve().await;
    let waiting = charge("ch_1", "pi_1");
    router.post(&waiting).await;
    let claim = || payment("pi_1").site("b.example");
    let forged = claim().with("id", waiting.id());
    assert_eq!(router.post_as("acme", "whsec_acme", forged).await.subjects(), ["tenant"]);
    router.post(claim().with("account", "acct_1")).await;
    router.post(claim().with("livemode", true)).await;
    settled(&nats).await;
    assert_eq!(parked_for(&router, &waiting).await.unwrap(), "awaiting_owner");

    router.post(payment("pi_1").site("a.example")).await;
    settled(&nats).await;
    assert!(nats.ids("stripe.a").await.contains(&waiting.id().to_owned()));
    assert_eq!((nats.count("stripe.b").await, nats.count("tenant").await), (2, 1));
}

#[tokio::test]
async fn an_unrouted_owner_is_learnt_and_only_replay_sends_its_events_to_a_new_route() {
    let nats = Nats::start().await;
    let router = following(&nats).await;
    let events = [charge("ch_1", "pi_1"), payment("pi_1").site("c.example"), refund("re_1", json!({"charge": "ch_1"}))];
    for event in &events {
        router.post(event).await.filtered();
    }
    settled(&nats).await;
    assert_eq!(parked_for(&router, &events[0]).await.unwrap(), "unknown_site");

    router.setup().write("routes.yml", format!("{ROUTES}stripe.c: {{sites: [c.example], follow: true}}"));
    assert_eq!(router.wait_for_log(&["replay --parked"]).await["routable"], 3);
    let later = charge("ch_2", "pi_1");
    assert_eq!(router.post(&later).await.subjects(), ["stripe.c"]);
    settled(&nats).await;
    assert_eq!(nats.ids("stripe.c").await, [later.id()]);

    router.run(&["replay", "--parked"]).await.succeeded();
    assert_eq!(sorted_ids(&nats, "stripe.c").await, ids_of(events.iter().chain([&later])));
}

#[tokio::test]
async fn a_route_on_two_keys_gets_the_event_once_both_are_known() {
    let nats = Nats::start().await;
    let routes = "both: {metadata: {site: a.example, environment: production}, follow: true}";
    let router = Router::with(&nats).routes(routes).serve().await;
    let early = charge("ch_1", "pi_1");
    router.post(&early).await;
    router.post(payment("pi_1").site("a.example")).await;
    settled(&nats).await;
    assert_eq!(nats.count("both").await, 0);
    let full = session("cs_1", json!({"payment_intent": "pi_1"}))
        .site("a.example")
        .with("data.object.metadata.environment", "production");
    router.post(&full).await;
    settled(&nats).await;
    assert_eq!(sorted_ids(&nats, "both").await, ids_of([&early, &full]));
}

#[tokio::test]
async fn the_second_key_may_come_from_an_object_that_was_linked_after_the_first_was_known() {
    let nats = Nats::start().await;
    let routes = "both: {metadata: {site: a.example, environment: production}, follow: true}";
    let router = Router::with(&nats).routes(routes).serve().await;
    router.post(payment("pi_1").site("a.example")).await;
    let early = charge("ch_1", "pi_1");
    assert_eq!(router.post(&early).await.filtered(), "unknown_site");
    let links = json!({"invoice": "in_1", "payment": {"payment_intent": "pi_1"}});
    let bridge = about("invoice_payment.paid", "invoice_payment", "inpay_1", links);
    router.post(&bridge).await;
    settled(&nats).await;
    router.post(invoice("in_1", "sub_1").with("data.object.metadata.environment", "production")).await;
    settled(&nats).await;
    assert_eq!(sorted_ids(&nats, "both").await, ids_of([&early, &bridge]));
}

#[tokio::test]
async fn ids_and_tags_that_look_like_wildcards_or_headers_stay_text() {
    let nats = Nats::start().await;
    let router = Router::with(&nats).routes("any: {sites: ['a*'], follow: true}").serve().await;
    router.post(payment("pi_1").site("a\r\nNats-Msg-Id: x")).await;
    for id in ["*", ">", "pi_1.>", "pi_1 ", &"x".repeat(5000)] {
        assert_eq!(router.post(charge(&fresh_id("ch"), id)).await.filtered(), "awaiting_owner");
    }
    assert_eq!(router.post(charge("ch.*", "pi_1")).await.subjects(), ["any"]);
    assert_eq!(nats.messages("any").await[1].header("Stripe-Router-Inherited"), Some("site=a%0D%0ANats-Msg-Id%3A+x"));
}

#[tokio::test]
async fn a_long_subscription_costs_no_more_reads_than_a_new_one() {
    let nats = Nats::start().await;
    let router = following(&nats).await;
    router.post(session("cs_1", json!({"subscription": "sub_1"})).site("a.example")).await;
    let client = nats.client().await;
    let reads_for_a_renewal = async || {
        use futures_util::StreamExt;
        let mut reads = client.subscribe("$JS.API.>").await.unwrap();
        client.request("$JS.API.INFO", "".into()).await.unwrap();
        router.post(invoice(&fresh_id("in"), "sub_1")).await.subjects();
        client.request("$JS.API.INFO", "".into()).await.unwrap();
        reads.drain().await.unwrap();
        reads.filter(|read| std::future::ready(read.subject.ends_with("GET.stripe-router-owners"))).count().await
    };
    let at_first = reads_for_a_renewal().await;
    for _ in 0..50 {
        router.post(invoice(&fresh_id("in"), "sub_1")).await;
    }
    assert!(at_first > 0);
    assert!(reads_for_a_renewal().await <= at_first);
}

#[tokio::test]
async fn with_follow_even_an_unroutable_event_gets_500_while_nats_is_down() {
    let mut nats = Nats::start().await;
    let router = following(&nats).await;
    nats.stop().await;
    for event in [charge("ch_1", "pi_1"), payment("pi_1").site("unknown.example")] {
        router.post(event).await.refused(500, "publish_failed");
    }
}

#[tokio::test]
async fn without_follow_nothing_is_learnt_or_stored_for_it() {
    let nats = Nats::start().await;
    let router = Router::with(&nats).routes("stripe.a: [a.example]").serve().await;
    router.post(payment("pi_1").site("a.example")).await;
    assert_eq!(router.post(charge("ch_1", "pi_1")).await.filtered(), "missing_site");
    let streams = nats.stream_names().await;
    assert!(["owners", "jobs"].iter().all(|kind| !streams.contains(&format!("stripe-router-{kind}"))), "{streams:?}");
}

#[tokio::test]
async fn follow_is_refused_unless_events_are_parked_for_longer_than_they_wait() {
    let setup = Setup::new().routes(ROUTES).env("PARK_FOR", "30s");
    for command in ["serve", "check"] {
        setup.run(&[command]).await.failed().says(&["PARK_FOR", "FOLLOW_WAIT"]);
    }
}

#[tokio::test]
async fn a_tag_that_another_router_replaced_is_not_used_from_memory() {
    let nats = Nats::start().await;
    let (one, two) = (following(&nats).await, following(&nats).await);
    one.post(payment("pi_1").site("a.example").with("created", 100)).await;
    assert_eq!(one.post(charge("ch_1", "pi_1")).await.subjects(), ["stripe.a"]);
    two.post(payment("pi_1").site("b.example").with("created", 200)).await;
    assert_eq!(one.post(charge("ch_1", "pi_1")).await.subjects(), ["stripe.b"]);

    one.post(charge("ch_2", "pi_2")).await.filtered();
    two.post(payment("pi_2").site("b.example")).await;
    assert_eq!(one.post(charge("ch_2", "pi_2")).await.subjects(), ["stripe.b"]);
}

#[tokio::test]
async fn many_events_that_wait_on_one_object_are_all_released() {
    let nats = Nats::start().await;
    let router = following(&nats).await;
    let mut events: Vec<Event> = (0..60).map(|_| invoice(&fresh_id("in"), "sub_1")).collect();
    for answer in futures_util::future::join_all(events.iter().map(|event| router.post(event))).await {
        assert_eq!(answer.filtered(), "awaiting_owner");
    }
    events.push(subscription("sub_1").site("a.example"));
    router.post(&events[60]).await;
    settled(&nats).await;
    assert_eq!(sorted_ids(&nats, "stripe.a").await, ids_of(&events));
}
