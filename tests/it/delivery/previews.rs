//! `by`, and `{tag}` in a URL.

use serde_json::json;

use super::*;

pub const BY_ENVIRONMENT: &str = "stripe.shop:\n  metadata: {environment: '*'}\n  follow: true\n";

pub fn of(environment: &str) -> Event {
    Event::tagged(json!({"environment": environment}))
}

async fn serve_by(nats: &Nats, url: &str, more: &str) -> Router {
    let file = format!("subject: stripe.shop\nby: environment\nurl: '{url}'\nbearer: a-long-token\n{more}\n");
    Router::with(nats).routes(BY_ENVIRONMENT).destination("shop", file).serve().await
}

fn label(request: &Received) -> String {
    request.header("Host").unwrap().split('.').next().unwrap().into()
}

async fn page(router: &Router) -> String {
    router.admin_get("/destination?destination=shop").await.text
}

#[tokio::test]
async fn each_preview_gets_its_own_purchases_with_what_inherits_from_them() {
    let (nats, receiver) = (Nats::start().await, Receiver::start().await);
    let router = serve_by(&nats, &format!("http://{{tag}}.localhost:{}/in/{{tag}}", receiver.addr().port()), "").await;
    let mut expected = BTreeSet::new();
    for (written, tag) in [("preview-1", "preview-1"), (" Preview-2", "preview-2")] {
        let payment = of(written);
        let charge =
            json!({"id": fresh_id("ch"), "object": "charge", "payment_intent": payment.json()["data"]["object"]["id"]});
        for event in [payment, Event::new("charge.refunded", charge)] {
            router.post(&event).await.subjects();
            expected.insert((tag.to_owned(), format!("/in/{tag}"), event.id().to_owned()));
        }
    }
    drained(&nats, STREAM, 1).await;
    assert_eq!(
        BTreeSet::from_iter(receiver.requests().iter().map(|one| (label(one), one.path.clone(), one.id()))),
        expected
    );
    eventually("the page lists both", async || page(&router).await.matches(">preview-").count() >= 2).await;
}

#[tokio::test]
async fn a_name_under_localhost_is_loopback_for_delivery_and_for_doctor() {
    let (nats, receiver) = (Nats::start().await, Receiver::start().await);
    let url = format!("http://shop.localhost:{}/in", receiver.addr().port());
    let router = Router::with(&nats).destination("shop", file_for(&url, "")).serve().await;
    receiver.wait_for_event(&post(&router).await).await;
    router.run(&["doctor"]).await.says(&["takes connections"]);
}

#[tokio::test]
async fn no_tag_steers_a_request_to_another_host_port_or_path() {
    let (nats, ours, other) = (Nats::start().await, Receiver::start().await, Receiver::start().await);
    let (port, theirs) = (ours.addr().port(), other.addr().port());
    let hosts = format!("hosts: ['pr-*.app.localhost:{port}']");
    let destinations = [
        ("label", format!("http://{{tag}}.app.localhost:{port}/label"), ""),
        ("segment", format!("http://127.0.0.1:{port}/segment/{{tag}}/in"), ""),
        ("host", "http://{tag}/host".into(), &hosts),
        ("origin", "{tag}/origin".into(), &hosts),
    ];
    let mut setup = Router::with(&nats).routes(BY_ENVIRONMENT);
    for (name, url, more) in &destinations {
        setup = setup.destination(name, format!("subject: stripe.shop\nby: environment\nurl: '{url}'\n{more}\n"));
    }
    let router = setup.serve().await;
    let good = format!("pr-1.app.localhost:{port}");
    let tricks = [
        format!("127.0.0.1:{theirs}/"),
        format!("127.0.0.1:{theirs}/x"),
        format!("127.0.0.1:{theirs}#"),
        format!("127.0.0.1:{theirs}?"),
        format!("127.0.0.1:{theirs}\\"),
        format!("pr-1.app.localhost:{theirs}"),
        format!("{good}@127.0.0.1:{theirs}"),
        format!("user@{good}"),
        format!("{good}/../admin"),
        format!("pr-1.admin.app.localhost:{port}"),
        format!("pr-1%2eapp.localhost:{port}"),
        format!("pr-1。app。localhost:{port}"),
        format!("ｐr-1.app.localhost:{port}"),
        "..".into(),
        "%2e%2e".into(),
        "a\r\nHost: b".into(),
        "x".repeat(300),
    ];
    let tags = tricks.iter().flat_map(|trick| [trick.clone(), format!("http://{trick}")]);
    let events =
        Vec::from_iter(tags.chain(["pr-1".into(), good.clone(), format!("http://{good}/")]).map(|tag| of(&tag)));
    post_all(&router, &events).await;
    drained(&nats, STREAM, 4).await;

    let seen = sorted(ours.requests().iter().map(|one| format!("{}{}", one.header("Host").unwrap(), one.path)));
    let segment = format!("127.0.0.1:{port}/segment/pr-1/in");
    assert_eq!(seen, [segment, format!("{good}/host"), format!("{good}/label"), format!("{good}/origin")]);
    assert_eq!(other.connections(), 0);
    dead_letters(&nats, &router, 4 * events.len() - 4).await;
    router.run(&["trace", events[10].id()]).await.succeeded().says(&["is not among `hosts`", "is not one DNS label"]);
}

#[tokio::test]
async fn hundreds_of_previews_that_are_gone_delay_no_other_and_are_no_problem() {
    let nats = Nats::start().await;
    let receiver = Receiver::answering(|request| match label(request).as_str() {
        "here" => Answer::ok(),
        gone if gone.ends_with('0') => Answer::hang(),
        _ => Answer::status(404),
    })
    .await;
    let url = format!("http://{{tag}}.localhost:{}/in", receiver.addr().port());
    let router = serve_by(&nats, &url, "timeout: 10m").await;
    post_all(&router, &Vec::from_iter((0..200).map(|n| of(&format!("gone-{n}"))))).await;
    let here = of("here");
    post_all(&router, std::slice::from_ref(&here)).await;
    receiver.wait_for_event(here.id()).await;
    listed(router.setup(), "shop", "ok", 200).await;
    eventually("the page tells why", async || page(&router).await.contains("HTTP 404")).await;
    let failing = listed(router.setup(), "shop", "ok", 200).await["failing_tags"].take();
    assert!(failing["here"].is_null() && failing.to_string().contains("HTTP 404"), "{failing}");
    router.run(&["destinations"]).await.succeeded().says(&["failing tags: gone-", "HTTP 404"]);
    router.run(&["doctor"]).await.succeeded();
}

#[tokio::test]
async fn the_dead_letters_of_a_preview_need_attention_only_if_they_are_live() {
    let (nats, mut receiver) = (Nats::start().await, Receiver::start().await);
    receiver.stop().await;
    let router = serve_by(&nats, &format!("http://{{tag}}.localhost:{}/in", receiver.addr().port()), ONCE).await;
    post_all(&router, &[of("gone")]).await;
    dead_letters(&nats, &router, 1).await;
    listed(router.setup(), "shop", "untried", 0).await;
    assert!(!router.run(&["doctor"]).await.succeeded().text().contains("dead letter"));

    post_all(&router, &[of("gone").with("livemode", true)]).await;
    dead_letters(&nats, &router, 2).await;
    listed(router.setup(), "shop", "failing", 0).await;
    router.run(&["doctor"]).await.failed().says(&["1 dead letter"]);
}

#[tokio::test]
async fn check_names_each_mistake_with_tags_and_listeners() {
    let cases = [
        ("url: https://{tag}.example.com/in", "{tag} needs `by`"),
        ("by: environment\nurl: https://{tag}.com/in", "under a fixed domain"),
        ("by: environment\nurl: '{tag}/in'", "`hosts` must list"),
        ("by: environment\nurl: https://{tag}/in\nhosts: ['*']", "ends in a fixed domain"),
        ("url: https://a.example.com/in\nhosts: [a.example.com]", "`hosts` is used only"),
        ("url: https://a.example.com/in\nlisten_token: 0123456789abcdef", "exclude each other"),
        ("url: https://a.example.com/in\nlive: true", "`live` is used only"),
        ("by: metadata.environment\nlisten_token: 0123456789abcdef", "a metadata key alone"),
    ];
    let setup = Setup::new().routes(BY_ENVIRONMENT);
    for (keys, message) in cases {
        let setup = setup.clone().destination("shop", format!("subject: stripe.shop\n{keys}\n"));
        setup.run(&["check"]).await.failed().says(&["shop.yml:", message]);
    }
    let setup = setup.destination("shop", "subject: stripe.shop\nby: enviroment\nlisten_token: short\n");
    setup.run(&["check"]).await.succeeded().says(&["does not read `enviroment`", "guess `listen_token`"]);
    let setup = setup.routes("stripe.previews.{environment}:\n  metadata: {environment: 'preview-*'}\n");
    setup.run(&["check"]).await.failed().says(&["routes.yml:1", "no placeholders", "`by`"]);
}
