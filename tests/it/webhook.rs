//! The public endpoint: its answers, and what they leave on the bus.

use futures_util::future::join_all;
use serde_json::{Value, json};

use crate::support::*;

#[tokio::test]
async fn a_routed_event_is_on_its_subject_byte_for_byte_when_the_200_comes() {
    let nats = Nats::start().await;
    let router = Router::with(&nats).serve().await;
    let body = "{ \"type\":\"x\",\r\n\t\"data\": {\"object\": {\"n\": 1.50e0, \"big\": 123456789012345678901234567890,
        \"s\": \"\\u00e9\\/é😀\", \"metadata\": {\"s\\u0069te\": \"shop\\u002eexample.com\"}}}, \"id\":\"evt_1\" }\n";

    let response = router.post(body).await;

    assert_eq!(response.status, 200);
    assert_eq!(response.text, r#"{"received":true,"subjects":["stripe.shop"]}"#);
    assert_eq!(response.header("content-type"), Some("application/json"));
    let stored = nats.messages("stripe.shop").await;
    assert_eq!(stored.len(), 1);
    assert_eq!(stored[0].body, body.as_bytes());
    let message_id = stored[0].header("Nats-Msg-Id").unwrap();
    for part in ["default", "stripe.shop", "evt_1"] {
        assert!(message_id.contains(part), "{message_id}");
    }
}

#[tokio::test]
async fn an_event_is_stored_once_however_often_and_wherever_it_is_sent() {
    let nats = Nats::start().await;
    let mut first = Router::with(&nats).serve().await;
    let second = first.setup().clone().serve().await;
    let event = Event::for_site("shop.example.com");
    let retry = event.clone().with("pending_webhooks", 7);

    let at_once = (0..20).map(|n| [&first, &second][n % 2].post(&event));
    for response in join_all(at_once).await {
        assert_eq!(response.subjects(), ["stripe.shop"]);
    }
    first.restart().await;
    first.wait_healthy().await;
    assert_eq!(first.post(&retry).await.subjects(), ["stripe.shop"]);

    let stored = nats.messages("stripe.shop").await;
    assert_eq!(stored.len(), 1);
    assert_eq!(stored[0].body, event.bytes());
}

#[tokio::test]
async fn an_event_with_no_route_gets_200_and_a_reason() {
    let nats = Nats::start().await;
    let router = Router::with(&nats).serve().await;
    let unknown = router.post(Event::for_site("other.example.com")).await;
    let missing = router.post(Event::untagged()).await;
    assert_ne!(unknown.filtered(), missing.filtered());

    let odd_shapes = [
        Event::for_site(""),
        Event::tagged(json!({"site": 5})),
        Event::tagged(json!({"site": null})),
        Event::tagged(json!({"site": ["shop.example.com"]})),
        Event::tagged(json!({"site": {"site": "shop.example.com"}})),
        Event::tagged(Value::Null),
        Event::tagged(json!([])),
        Event::tagged(json!("site")),
        Event::new("ping", Value::Null),
        Event::new("ping", json!([1])),
        Event::untagged().with("data", "text"),
        Event::untagged().with("metadata.site", "shop.example.com"),
        Event::untagged().with("data.previous_attributes.metadata.site", "shop.example.com"),
        Event::untagged().with("data.object.source.metadata.site", "shop.example.com"),
    ];
    for event in odd_shapes {
        let reason = router.post(&event).await.filtered();
        assert_eq!(reason, missing.filtered(), "{}", event.json());
    }
    assert_eq!(nats.count("stripe.>").await, 0);
}

#[tokio::test]
async fn fields_that_routing_does_not_need_may_have_any_shape() {
    let nats = Nats::start().await;
    let router = Router::with(&nats).serve().await;
    let paths = ["api_version", "created", "request", "livemode", "data.object.id"];
    let links = ["data.object.customer", "data.object.parent", "data.object.metadata.other"];
    for path in paths.into_iter().chain(links) {
        for value in [json!(null), json!("x"), json!(-1.5), json!([{}]), json!({"id": 1})] {
            let event = Event::for_site("shop.example.com").with(path, value.clone());
            let response = router.post(event).await;
            assert_eq!(response.json()["subjects"][0], "stripe.shop", "{path}: {value}");
        }
    }
    for value in [json!(null), json!(""), json!(-1.5), json!([{}])] {
        assert_eq!(
            router.post(Event::for_site("shop.example.com").with("account", value)).await.subjects(),
            ["stripe.shop"]
        );
    }
}

#[tokio::test]
async fn a_signed_body_that_is_no_event_gets_400() {
    let nats = Nats::start().await;
    let router = Router::with(&nats).serve().await;
    let tagged = Event::for_site("shop.example.com");
    let cut_short = tagged.bytes()[..tagged.bytes().len() - 1].to_vec();
    let mut bodies = vec![cut_short, [tagged.bytes(), b"{}"].concat(), b"\xff\xfe".to_vec()];
    bodies.extend(["", "id=evt_1", "null", "[]", r#"["evt_1"]"#, "{}"].map(Vec::from));
    for id in [json!(null), json!(7), json!(""), json!("evt 1"), json!("evt\r\nX:1"), json!("évt")] {
        bodies.push(tagged.clone().with("id", id).bytes().to_vec());
    }
    for body in bodies {
        let response = router.post(&body).await;
        assert_eq!(response.status, 400, "{}", String::from_utf8_lossy(&body));
        response.refused(400, "invalid_event");
    }
    assert_eq!(nats.count("stripe.>").await, 0);
}

#[tokio::test]
async fn any_printable_id_is_an_id_of_its_own() {
    let nats = Nats::start().await;
    let router = Router::with(&nats).serve().await;
    let ids = ["evt_a", "EVT_A", "a.b", "a_b", "*", ">", "a:b/c|\"d\"\\", "."];
    for id in ids {
        let event = Event::for_site("shop.example.com").with("id", id);
        assert_eq!(router.post(event).await.subjects(), ["stripe.shop"]);
    }
    assert_eq!(nats.ids("stripe.shop").await, ids);
}

#[tokio::test]
async fn a_trailing_slash_or_a_query_makes_no_difference() {
    let nats = Nats::start().await;
    let router = Router::with(&nats).account("acme", "whsec_acme").serve().await;
    for path in ["/webhook/stripe/", "/webhook/stripe?from=stripe"] {
        let event = Event::for_site("shop.example.com");
        let response = router.sender().path(path).post(event).await;
        assert_eq!(response.subjects(), ["stripe.shop"]);
    }
    router.post_as("acme/", "whsec_acme", Event::untagged()).await.filtered();
}

#[tokio::test]
async fn the_public_listener_serves_health_and_webhooks_only() {
    let nats = Nats::start().await;
    let router = Router::with(&nats).serve().await;
    for response in [router.get("/healthcheck").await, router.admin_get("/healthcheck").await] {
        assert_eq!((response.status, response.text.as_str()), (200, "ok"));
    }
    assert_eq!(router.get("/livez").await.status, 200);
    assert_eq!(router.admin_get("/livez").await.status, 200);
    for path in ["/", "/metrics", "/events", "/webhook"] {
        assert_eq!(router.get(path).await.status, 404, "{path}");
    }
    for path in ["/webhook/stripe", "/webhook/stripe/", "/webhook/stripe/acme", "/webhook/stripe/acme/"] {
        assert_eq!(router.get(path).await.status, 405, "{path}");
    }
    for path in ["/webhook/stripes", "/webhook/stripe//", "/webhook/stripe//acme", "/webhook/stripe/acme/more"] {
        assert_eq!(router.get(path).await.status, 404, "{path}");
    }

    let event = Event::for_site("shop.example.com");
    let to_admin = Sender::new(router.admin_addr()).post(&event).await;
    assert!(to_admin.status >= 400, "{to_admin:?}");
    assert_eq!(nats.count("stripe.shop").await, 0);
}

#[tokio::test]
async fn a_chunked_body_is_taken_whole() {
    let nats = Nats::start().await;
    let router = Router::with(&nats).serve().await;
    let event = Event::for_site("shop.example.com");
    let length = format!("Content-Length: {}", event.bytes().len());
    let head = router.sender().head(&event);
    let mut connection = RawConnection::open(router.addr()).await;
    connection.send(head.replace(&length, "Transfer-Encoding: chunked")).await;
    for chunk in event.bytes().chunks(50).chain([&[][..]]) {
        let size = format!("{:x}\r\n", chunk.len());
        connection.send([size.as_bytes(), chunk, b"\r\n"].concat()).await;
    }
    assert_eq!(connection.status().await, Some(200));
    assert_eq!(nats.messages("stripe.shop").await[0].body, event.bytes());
}
