//! Counting, then acting.

use super::{failing, impatient, open, open_when, post_all};
use crate::support::{ADMIN_TOKEN, Answer, Nats, RawConnection, Router, eventually};

/// A router with this many events of `new.test` parked, which its routes now list.
pub(super) async fn with_parked(nats: &Nats, events: usize) -> (Router, Vec<String>) {
    let router = Router::with(nats).serve().await;
    let ids = post_all(&router, "new.test", events).await;
    router.setup().replace("routes.yml", "stripe.new: [new.test]");
    router.wait_for_log(&["routes reloaded"]).await;
    (router, ids)
}

#[tokio::test]
async fn a_replay_acts_only_on_what_it_counted() {
    let nats = Nats::start().await;
    let router = Router::with(&nats).serve().await;
    let counted = post_all(&router, "a.new.test", 2).await;
    post_all(&router, "other.test", 1).await;
    post_all(&router, "later.new.test", 1).await;
    router.setup().replace("routes.yml", "stripe.new: [a.new.test, other.test]");
    router.wait_for_log(&["routes reloaded"]).await;
    let list = open(&router, "/parked?site=*.new.test").await;
    let count = open(&router, &list.link("/replay")).await;
    let count = count.says(&["2 events would be replayed", "2 to stripe.new", "1 left parked"]);
    assert_eq!(nats.count("stripe.new").await, 0);

    router.setup().replace("routes.yml", "stripe.new: [other.test]");
    router.wait_for_nth_log(2, &["routes reloaded"]).await;
    post_all(&router, "a.new.test", 1).await;
    router.setup().replace("routes.yml", "stripe.new: [a.new.test, other.test]");
    router.wait_for_nth_log(3, &["routes reloaded"]).await;
    count.replay(&router).await.says(&["2 events replayed"]);
    assert_eq!(nats.ids("stripe.new").await, counted);
    assert_eq!(open(&router, "/parked").await.ids().len(), 3);
    assert_eq!(router.wait_for_log(&["console replay finished"]).await["replayed"], 2);
}

#[tokio::test]
async fn a_form_sent_twice_sends_an_event_again_once() {
    let nats = Nats::start().await;
    let router = Router::with(&nats).serve().await;
    let id = post_all(&router, "shop.example.com", 1).await.remove(0);
    let event = open(&router, &format!("/event?id={id}")).await;
    let count = open(&router, &event.link("/replay")).await.says(&["a second time"]);
    count.replay(&router).await;
    count.replay(&router).await;
    assert_eq!(nats.ids("stripe.shop").await, [id.as_str(); 2]);
}

#[tokio::test]
async fn one_dead_letter_is_delivered_again_from_its_page() {
    let (nats, receiver) = (Nats::start().await, failing().await);
    let router = Router::with(&nats).destination("orders", impatient("stripe.shop", &receiver)).serve().await;
    let ids = post_all(&router, "shop.example.com", 2).await;
    open_when(&router, "/", "Dead letters 2").await;
    receiver.answer(|_| Answer::ok());
    let path = format!("/event?id={}", ids[0]);
    let count = open(&router, &open(&router, &path).await.link("/replay?id=")).await;
    count.says(&["Replay dead letters"]).replay(&router).await.says(&["1 to orders"]);
    open_when(&router, &path, "delivered orders").await;
    assert_eq!(open(&router, "/dead").await.ids(), ids[1..]);
}

#[tokio::test]
async fn a_replay_runs_to_its_end_though_the_browser_leaves() {
    let nats = Nats::start().await;
    let (router, ids) = with_parked(&nats, 200).await;
    let count = open(&router, "/replay?state=parked").await;
    let form = format!("form_token={}", count.form_token());
    let mut browser = RawConnection::open(router.admin_addr()).await;
    nats.freeze();
    let headers = format!("Host: localhost\r\nAuthorization: Bearer {ADMIN_TOKEN}\r\nContent-Length: {}", form.len());
    let head = format!("POST {} HTTP/1.1\r\n{headers}", count.action());
    browser.send(format!("{head}\r\n\r\n{form}")).await;
    router.wait_for_log(&["console replay started"]).await;
    drop(browser);
    nats.thaw();
    eventually("all are routed", async || nats.count("stripe.new").await == 200).await;
    assert_eq!(nats.ids("stripe.new").await, ids);
}
