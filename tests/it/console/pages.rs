//! The overview and one event's page.

use serde_json::json;

use super::{Page, TWO_SITES, failing, impatient, open, open_when, post_all};
use crate::support::{Event, Nats, Receiver, Router};

#[tokio::test]
async fn a_new_router_has_pages_that_say_they_are_empty() {
    let nats = Nats::start().await;
    let router = Router::with(&nats).serve().await;
    open(&router, "/").await.says(&["Healthy", "Parked 0", "shop.example.com stripe.shop no destination"]);
    open(&router, "/recent").await.says(&["No event has been routed yet"]);
    open(&router, "/parked").await.says(&["Nothing is parked"]);
    open(&router, "/dead").await.says(&["no dead letters"]);
    for (path, status) in [("/event?id=evt_none", 404), ("/nowhere", 404), ("/event", 400), ("/replay/00", 404)] {
        assert_eq!(router.admin_get(path).await.status, status, "{path}");
    }
    for path in ["/", "/recent", "/style.css", "/metrics"] {
        assert_eq!(router.get(path).await.status, 404, "the public listener serves {path}");
    }
}

#[tokio::test]
async fn the_overview_shows_each_destination_until_its_file_is_removed() {
    let (nats, down, up) = (Nats::start().await, failing().await, Receiver::start().await);
    let router = Router::with(&nats)
        .routes(TWO_SITES)
        .destination("orders", format!("subject: stripe.shop\nurl: {}\nbearer: b\n", down.url("/private-path")))
        .destination("posts", impatient("stripe.blog", &up))
        .serve()
        .await;
    post_all(&router, "shop.example.com", 3).await;
    let page = open_when(&router, "/", &format!("orders {} failing 3", down.url(""))).await;
    assert!(!page.says(&["500", "stripe.shop orders · failing"]).0.contains("private-path"));
    open_when(&router, "/", "blog.example.com stripe.blog posts").await;
    router.setup().remove("config.d/posts.yml");
    open_when(&router, "/", "blog.example.com stripe.blog no destination").await;
}

#[tokio::test]
async fn a_destination_that_no_process_reports_on_is_stale() {
    let nats = Nats::start().await;
    let router = Router::with(&nats).serve().await;
    let status = json!({"destination": "orders", "subject": "stripe.shop", "updated": "2020-01-01T00:00:00Z"});
    nats.publish("stripe-router._internal.state.status.orders", &[], status.to_string()).await;
    open(&router, "/").await.says(&["orders stale", "No process has reported on it"]);
}

#[tokio::test]
async fn unknown_sites_come_most_frequent_first_and_lead_to_their_events() {
    let nats = Nats::start().await;
    let router = Router::with(&nats).serve().await;
    let mut frequent = post_all(&router, "new.example.com", 2).await;
    frequent.extend(post_all(&router, "NEW.example.com/", 1).await);
    post_all(&router, "a.example.com", 1).await;
    router.post(Event::untagged()).await.filtered();
    let page = open(&router, "/").await.says(&["Parked 5", "site new.example.com 3", "site a.example.com 1"]);
    assert!(!page.has("has a route now"));
    frequent.reverse();
    assert_eq!(open(&router, &page.link("/parked?tags=")).await.ids(), frequent);

    router.setup().replace("routes.yml", "stripe.new: [new.example.com]");
    let page = open_when(&router, "/", "has a route now").await;
    open(&router, &page.link("/replay")).await.says(&["3 events would be replayed"]);
}

#[tokio::test]
async fn the_overview_of_a_huge_routes_file_stays_small() {
    let nats = Nats::start().await;
    let sites: String = (0..5000).map(|n| format!("  - s{n}.example.com\n")).collect();
    let routes: String = (0..200).map(|n| format!("stripe.r{n}: [r{n}.example.com]\n")).collect();
    let router = Router::with(&nats).routes(format!("stripe.big:\n{sites}{routes}")).serve().await;
    assert!(open(&router, "/").await.says(&["and 4,994 more", "And 151 more routes"]).0.len() < 50_000);
}

#[tokio::test]
async fn a_failed_reload_is_on_the_overview() {
    let nats = Nats::start().await;
    let router = Router::with(&nats).serve().await;
    open(&router, "/").await.says(&["routes loaded"]);
    router.setup().replace("routes.yml", "stripe.shop: [");
    open_when(&router, "/", "The routes were not reloaded").await.says(&["routes refused", "shop.example.com"]);
}

#[tokio::test]
async fn every_page_says_so_when_nats_is_down() {
    let mut nats = Nats::start().await;
    let router = Router::with(&nats).serve().await;
    nats.kill();
    open_when(&router, "/", "NATS is down").await.says(&["Unhealthy", "Parked ?", "shop.example.com"]);
    for path in ["/recent", "/parked", "/dead", "/search?q=pi_1", "/event?id=evt_1", "/replay?state=parked"] {
        let answer = router.admin_get(path).await;
        assert_eq!(answer.status, 503, "{path}");
        Page(answer.text).says(&["NATS is down"]);
    }
}

#[tokio::test]
async fn an_event_has_its_story_the_verdict_of_each_route_and_its_payload() {
    let (nats, receiver) = (Nats::start().await, Receiver::start().await);
    let setup = Router::with(&nats).routes(TWO_SITES).destination("orders", impatient("stripe.shop", &receiver));
    let router = setup.serve().await;
    let routed = post_all(&router, "shop.example.com", 1).await.remove(0);
    open_when(&router, &format!("/event?id={routed}"), "delivered orders").await.says(&[
        "routed to stripe.shop",
        "yes stripe.shop line 1 it lists site shop.example.com",
        "no stripe.blog line 2",
        r#""amount": 2000"#,
    ]);
    let parked = post_all(&router, "www.shop.example.com", 1).await.remove(0);
    open(&router, &format!("/event?id={parked}")).await.says(&["parked unknown_site", "www. on one side only"]);
}

#[tokio::test]
async fn a_followed_event_is_explained_by_its_owner() {
    let nats = Nats::start().await;
    let router = Router::with(&nats).routes("stripe.shop: {sites: [shop.example.com], follow: true}").serve().await;
    for (site, verdict) in
        [("shop.example.com", "it inherits site shop.example.com"), ("other.test", "its owner's site other.test")]
    {
        let payment = Event::for_site(site);
        let object = json!({"id": format!("re_{}", payment.id()), "object": "refund"});
        let refund = Event::new("refund.created", object)
            .with("data.object.payment_intent", payment.json()["data"]["object"]["id"].clone());
        router.post(&payment).await;
        router.post(&refund).await;
        open(&router, &format!("/event?id={}", refund.id())).await.says(&[verdict]);
    }
}

#[tokio::test]
async fn the_console_of_deliver_works_without_routes() {
    let (nats, receiver) = (Nats::start().await, failing().await);
    let router = Router::with(&nats).serve().await;
    let deliver = Router::with(&nats).destination("orders", impatient("stripe.shop", &receiver)).deliver().await;
    let ids = post_all(&router, "shop.example.com", 1).await;
    post_all(&router, "other.test", 1).await;
    open_when(&deliver, "/", "Dead letters 1").await.says(&["This process only delivers"]);
    assert_eq!(open(&deliver, "/recent").await.ids(), ids);
    open(&deliver, &format!("/event?id={}", ids[0])).await.says(&["dead orders"]);
    open(&deliver, "/replay?state=dead").await.says(&["1 event would be replayed"]);
    assert!(!open(&deliver, "/parked").await.says(&["other.test"]).has("Replay"));
    assert_eq!(deliver.admin_get("/replay?state=parked").await.status, 409);
}

#[tokio::test]
async fn event_text_stays_text_in_pages_and_terminals() {
    const HOSTILE: &str = "\"><script>alert(1)</script>\u{1b}[2J\u{9b}\u{202e}&state=dead#";
    let (nats, receiver) = (Nats::start().await, failing().await);
    let setup = Router::with(&nats).destination("orders", impatient("stripe.shop", &receiver));
    let router = setup.serve().await;
    let ids = ["evt_\"><script>1</script>&id=x#/../", "evt_\"><script>2</script>&id=x#/../"];
    for (id, site) in ids.into_iter().zip([HOSTILE, "shop.example.com"]) {
        let event = Event::for_site(site).with("id", id).with("type", HOSTILE).with("data.object.id", HOSTILE);
        assert_eq!(router.post(event).await.status, 200);
    }
    let overview = open_when(&router, "/", "Dead letters 1").await;
    let mut paths = vec!["/".to_owned(), overview.link("/parked?tags=")];
    for list in ["/parked", "/recent", "/dead"] {
        let page = open(&router, list).await;
        let event = open(&router, &page.link("/event?")).await;
        paths.extend([
            list.to_owned(),
            page.link("/event?"),
            page.link("/search?"),
            event.link("/purchase?"),
            event.link("/replay?"),
        ]);
    }
    let is_raw = |text: &str| text.contains(['\u{1b}', '\u{9b}', '\u{202e}']);
    for path in paths {
        let page = open(&router, &path).await.says(&["<script>"]);
        assert!(!page.0.contains("<script") && !is_raw(&page.0), "{path}: {}", page.0);
    }
    for command in [&["events"][..], &["events", "--json"], &["trace", ids[0]], &["trace", ids[1], "--json"]] {
        let output = router.run(command).await.succeeded().says(&["alert(1)"]);
        assert!(!is_raw(&output.text()), "{command:?}: {:?}", output.text());
    }
}
