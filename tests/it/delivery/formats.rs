//! What a handler receives.

use serde_json::json;
use tokio::io::{AsyncBufReadExt, BufReader};

use super::*;
use crate::support::now;

const STRIPE: &str = "format: stripe\nsigning_secret: whsec_shop";

#[tokio::test]
async fn an_envelope_holds_the_cloudevents_attributes_and_stripes_bytes() {
    let (nats, receiver) = (Nats::start().await, Receiver::start().await);
    let more = "bearer: ${TOKEN}\nheaders: {X-Team: 'team ${TEAM}'}";
    let setup = Router::with(&nats).env("TOKEN", "s3cret\n").env("TEAM", "shop");
    let router = setup.destination("shop", file_for(&receiver.url("/hook?v=${TEAM}"), more)).serve().await;
    let event = event().with("created", 1_700_000_000);
    router.post(&event).await;

    let request = receiver.wait_for_event(event.id()).await;
    assert_eq!((request.method.as_str(), request.path.as_str()), ("POST", "/hook?v=shop"));
    assert_eq!(request.header("Content-Type"), Some("application/json"));
    assert_eq!(request.header("Authorization"), Some("Bearer s3cret"));
    assert_eq!(request.header("X-Team"), Some("team shop"));
    assert_eq!(request.header("Stripe-Router-Account"), Some("default"));
    assert_eq!(request.header("Stripe-Signature"), None);
    let envelope = json!({
        "specversion": "1.0",
        "id": event.id(),
        "type": "payment_intent.succeeded",
        "source": "/stripe/default",
        "subject": "stripe.shop",
        "time": "2023-11-14T22:13:20.000Z",
        "datacontenttype": "application/json",
        "account": "default",
        "data": event.json(),
    });
    assert_eq!(request.json(), envelope);
    assert!(request.body.ends_with(&[br#""data":"#, event.bytes(), b"}"].concat()));
}

#[tokio::test]
async fn the_stripe_format_is_stripes_bytes_signed_anew_for_each_attempt() {
    let nats = Nats::start().await;
    let receiver = Receiver::answering(at_first(1, Answer::status(500))).await;
    let router = serve(&nats, &receiver, &format!("{STRIPE}\nretry: {{first: 1500ms}}")).await;
    let (event, before) = (event().with("created", 1_700_000_000), now());
    router.post(&event).await;

    let requests = receiver.wait_for(2).await;
    let times = [before, signed_at(&requests[0], "whsec_shop"), signed_at(&requests[1], "whsec_shop"), now()];
    assert!(times.is_sorted() && times[1] < times[2], "{times:?}");
    for (request, attempt) in requests.iter().zip(["1", "2"]) {
        assert_eq!(request.body, event.bytes());
        assert_eq!(request.header("Content-Type"), Some("application/json"));
        assert_eq!(request.header("Stripe-Router-Account"), Some("default"));
        assert_eq!(request.header("Stripe-Router-Attempt"), Some(attempt));
        assert_eq!(request.header("Authorization"), None);
    }
}

#[tokio::test]
async fn the_stripe_format_sends_a_bearer_too() {
    let (nats, receiver) = (Nats::start().await, Receiver::start().await);
    let router = serve(&nats, &receiver, &format!("{STRIPE}\nbearer: token")).await;
    let request = receiver.wait_for_event(&post(&router).await).await;
    assert_eq!(request.header("Authorization"), Some("Bearer token"));
    signed_at(&request, "whsec_shop");
}

#[tokio::test]
async fn each_account_reaches_its_own_url_and_is_named_in_the_request() {
    let (nats, signed, wrapped) = (Nats::start().await, Receiver::start().await, Receiver::start().await);
    let setup = Router::with(&nats).routes(TENANTS).account("acme", "whsec_a").account("globex", "whsec_g");
    let setup = setup.destination("signed", file_for(&signed.url("/{account}/hook"), STRIPE));
    let router = setup.destination("wrapped", file(&wrapped, "")).serve().await;
    for (account, secret) in [("acme", "whsec_a"), ("globex", "whsec_g")] {
        // A Connect event's own `account` is not ours.
        let event = event().with("account", "acct_other");
        router.post_as(account, secret, &event).await;
        let request = signed.wait_for_event(event.id()).await;
        assert_eq!(request.path, format!("/{account}/hook"));
        assert_eq!(request.header("Stripe-Router-Account"), Some(account));
        let request = wrapped.wait_for_event(event.id()).await;
        assert_eq!(request.header("Stripe-Router-Account"), Some(account));
        assert_eq!(request.json()["account"], account);
        assert_eq!(request.json()["source"], format!("/stripe/{account}"));
    }
}

#[tokio::test]
async fn one_signature_never_serves_several_accounts_at_one_url() {
    let (nats, receiver) = (Nats::start().await, Receiver::start().await);
    let setup = Router::with(&nats).routes(TENANTS).account("acme", "whsec_a");
    let router = setup.destination("shop", file(&receiver, &format!("{STRIPE}\n{QUICK}"))).serve().await;
    let event = event();
    router.post_as("acme", "whsec_a", &event).await;
    router.wait_for_log(&[event.id(), "needs {account}"]).await;
    assert_eq!(receiver.count(), 0);

    router.setup().replace("config.d/shop.yml", file_for(&receiver.url("/{account}"), STRIPE));
    assert_eq!(receiver.wait_for_event(event.id()).await.path, "/acme");
}

#[tokio::test]
async fn text_from_an_event_stays_text() {
    let (nats, receiver) = (Nats::start().await, Receiver::start().await);
    let router = serve(&nats, &receiver, "").await;
    let plain = receiver.wait_for_event(&post(&router).await).await;
    let kind = "x\r\nX-Injected: 1\r\n\r\n\u{1b}[2J\u{2028}\",\"account\":\"other\",\"data\":{} ${HOME} {account}";
    for (index, created) in [json!(i64::MAX), json!(-1), json!("soon"), json!(1e300)].into_iter().enumerate() {
        let id = format!(r#"evt_{index}","account":"other\*.>{{account}}"#);
        let event = event().with("id", id.as_str()).with("type", kind).with("created", created);
        assert_eq!(router.post(&event).await.subjects(), ["stripe.shop"]);

        let request = receiver.wait_for_event(&id).await;
        let envelope = request.json();
        assert_eq!((text(&envelope["type"]), text(&envelope["account"])), (kind, "default"));
        assert_eq!(&envelope["data"], event.json());
        humantime::parse_rfc3339(text(&envelope["time"])).unwrap();
        assert_eq!(request.path, "/hook");
        assert_eq!(sorted(request.headers.keys()), sorted(plain.headers.keys()));
    }
}

#[tokio::test]
async fn an_inherited_tag_travels_as_text_in_a_header_and_in_the_envelope() {
    let (nats, receiver) = (Nats::start().await, Receiver::start().await);
    let setup = Router::with(&nats).routes("stripe.shop:\n  sites: ['shop*']\n  follow: true\n");
    let router = setup.destination("shop", file(&receiver, "")).serve().await;
    let site = "shop\r\nx-injected: é&a=b";
    let payment = Event::for_site(site);
    let intent = &payment.json()["data"]["object"]["id"];
    let refund = Event::new("refund.created", json!({"id": "re_1", "object": "refund", "payment_intent": intent}));
    router.post(&payment).await;
    router.post(&refund).await;

    let request = receiver.wait_for_event(refund.id()).await;
    assert_eq!(request.json()["inherited"], json!({"site": site}));
    assert_eq!(request.header("Stripe-Router-Inherited"), Some("site=shop%0D%0Ax-injected%3A+%C3%A9%26a%3Db"));
    assert_eq!(request.header("x-injected"), None);
}

#[tokio::test]
async fn cloudevents_is_the_envelope_with_its_own_content_type_and_only_scalar_attributes() {
    let (nats, plain, structured) = (Nats::start().await, Receiver::start().await, Receiver::start().await);
    let setup = Router::with(&nats).destination("plain", file(&plain, ""));
    let _router = setup.destination("structured", file(&structured, "format: cloudevents")).serve().await;
    let headers = [("Stripe-Router-Inherited", "site=shop.example.com"), ("Stripe-Router-Via", "hand-over")];
    nats.publish("stripe.shop", &headers, event()).await;

    let (mut envelope, request) = (plain.wait_for(1).await[0].json(), structured.wait_for(1).await.remove(0));
    envelope["inherited"] = "site=shop.example.com".into();
    assert_eq!(request.json(), envelope);
    assert_eq!(request.header("Content-Type"), Some("application/cloudevents+json"));
}

#[tokio::test]
async fn a_handler_is_told_how_an_event_came_unless_it_was_routed_as_it_arrived() {
    let (nats, receiver) = (Nats::start().await, Receiver::start().await);
    let router = serve(&nats, &receiver, "").await;
    assert_eq!(receiver.wait_for_event(&post(&router).await).await.header("Stripe-Router-Via"), None);
    let event = event();
    nats.publish("stripe.shop", &[("Stripe-Router-Via", "hand-over")], &event).await;
    assert_eq!(receiver.wait_for_event(event.id()).await.header("Stripe-Router-Via"), Some("hand-over"));
}

#[tokio::test]
async fn header_names_have_stripes_own_case_and_the_user_agent_names_stripe() {
    let (nats, listener) = (Nats::start().await, tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap());
    let url = format!("http://{}/", listener.local_addr().unwrap());
    let router = Router::with(&nats).destination("shop", file_for(&url, &format!("{STRIPE}\nbearer: b"))).serve().await;
    post(&router).await;
    let (mut connection, mut head) = (BufReader::new(listener.accept().await.unwrap().0), String::new());
    while connection.read_line(&mut head).await.unwrap() > "\r\n".len() {}
    let starts =
        ["Stripe-Signature: t=", "Content-Type: ", "Content-Length: ", "Authorization: ", "User-Agent: Stripe-Router/"];
    for start in starts {
        assert!(head.lines().any(|line| line.starts_with(start)), "no {start:?} in {head}");
    }
}
