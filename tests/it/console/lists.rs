//! Paging, filters and search.

use serde_json::json;

use super::{Page, TWO_SITES, failing, impatient, listed, open, open_when, post_all};
use crate::support::{Event, Nats, Router};

/// The events of each page, from `path` to the last.
async fn walk(router: &Router, path: &str) -> Vec<Vec<String>> {
    let (mut pages, mut next) = (Vec::new(), Some(path.to_owned()));
    while let Some(path) = next {
        let page = open(router, &path).await;
        pages.push(page.ids());
        next = page.next();
    }
    pages
}

#[tokio::test]
async fn paging_gives_every_event_once_newest_first_while_more_arrive() {
    let nats = Nats::start().await;
    let router = Router::with(&nats).serve().await;
    for (path, site) in [("/recent", "shop.example.com"), ("/parked", "other.test")] {
        let mut ids = post_all(&router, site, 170).await;
        ids.reverse();
        let first = open(&router, path).await;
        post_all(&router, site, 3).await;
        assert_eq!(first.ids(), ids[..50]);
        assert_eq!(walk(&router, &first.next().unwrap()).await.concat(), ids[50..]);
    }
}

#[tokio::test]
async fn events_in_several_streams_make_one_list_without_other_systems_messages() {
    let nats = Nats::start().await;
    nats.create_stream(json!({"name": "THEIRS", "subjects": ["stripe.blog", "other.>"]})).await;
    let router = Router::with(&nats).routes(TWO_SITES).serve().await;
    let (mut shop, mut blog) = (Vec::new(), Vec::new());
    for _ in 0..20 {
        shop.extend(post_all(&router, "shop.example.com", 4).await);
        blog.extend(post_all(&router, "blog.example.com", 3).await);
        nats.publish("other.thing", &[], "not an event").await;
    }
    let listed = walk(&router, "/recent").await.concat();
    assert_eq!(listed.len(), 140);
    // Within one millisecond, the order between two streams is open.
    for posted in [shop, blog] {
        let own: Vec<&String> = listed.iter().filter(|id| posted.contains(id)).collect();
        assert_eq!(own, Vec::from_iter(posted.iter().rev()));
    }
    let times = open(&router, "/recent").await.values(r#"<td class="note"><time datetime=""#);
    assert!(times.len() == 50 && times.iter().rev().is_sorted(), "{times:?}");
}

#[tokio::test]
async fn filters_narrow_a_list_and_bad_ones_are_named() {
    let nats = Nats::start().await;
    let router = Router::with(&nats).serve().await;
    let (untagged, invoice) = (Event::untagged(), Event::for_site("other.test").with("type", "invoice.paid"));
    router.post(&untagged).await;
    router.post(&invoice).await;
    assert_eq!(open(&router, "/parked?type=invoice.*&site=&since=1h").await.ids(), [invoice.id()]);
    assert_eq!(open(&router, "/parked?reason=missing_site").await.ids(), [untagged.id()]);
    open(&router, "/parked?account=acme").await.says(&["No event matches"]);
    for name in ["attention", "before", "seconds"] {
        let answer = router.admin_get(&format!("/parked?{name}=nonsense")).await;
        assert_eq!(answer.status, 400);
        Page(answer.text).says(&[&format!("{name}: ")]);
    }
}

#[tokio::test]
async fn a_fault_is_shown_beside_its_field_and_the_form_keeps_every_filter() {
    let nats = Nats::start().await;
    let router = Router::with(&nats).serve().await;
    let ids = post_all(&router, "shop.example.com", 1).await;
    let forms = ["/recent?", "/parked?", "/dead?", "/replay?state=routed&destination=shop&"];
    for path in forms.map(|start| format!("{start}since=yesterday&until=1h&type=invoice.*&metadata=gold")) {
        let answer = router.admin_get(&path).await;
        assert_eq!(answer.status, 400, "{path}");
        let page = Page(answer.text).says(&["Since expected a duration", "Metadata expected KEY=VALUE"]);
        for (name, value) in [("since", "yesterday"), ("until", "1h"), ("type", "invoice.*")] {
            assert_eq!(page.values(&format!(r#"<input name="{name}" value=""#)), [value], "{path}");
        }
    }
    let page = open(&router, "/recent?until=1h&purchase=pi_1").await.says(&["No event matches", "purchase pi_1"]);
    assert_eq!(page.values(r#"<input name="until" value=""#), ["1h"]);
    assert_eq!(page.values(r#"type="hidden" name="purchase" value=""#), ["pi_1"]);
    assert!(open(&router, "/recent?until=1h").await.ids().is_empty());
    assert_eq!(open(&router, "/recent?until=2200-01-01").await.ids(), ids);
    Page(router.admin_get("/recent?since=1h&until=2h").await.text).says(&["Until it is earlier than Since"]);
}

#[tokio::test]
async fn any_metadata_key_is_a_filter_and_a_list_has_its_total() {
    let nats = Nats::start().await;
    let router = Router::with(&nats).serve().await;
    let mut gold = Vec::new();
    for plan in ["gold", "tin", "gold"].repeat(30) {
        let event = Event::tagged(json!({"site": "shop.example.com", "plan": plan, "region": "eu"}));
        router.post(&event).await.subjects();
        gold.extend((plan == "gold").then(|| event.id().to_owned()));
    }
    assert_eq!(listed(&router, &["--metadata", "plan=gold", "--metadata", "region=e*"]).await, gold);
    assert!(listed(&router, &["--metadata", "plan=gold", "--metadata", "region=us"]).await.is_empty());
    router.run(&["events", "--metadata", "plan"]).await.failed().says(&["KEY=VALUE"]);
    for (query, total) in [("", 90), ("metadata=plan%3Dgold,region%3Deu", 60), ("metadata=plan%3Dtin", 30)] {
        // A busy machine may not finish counting, and must then say so.
        open_when(&router, &format!("/recent?{query}"), &format!(" {total} events Time")).await;
    }
}

#[tokio::test]
async fn an_object_id_finds_its_events_in_every_state_and_an_event_id_its_page() {
    let (nats, receiver) = (Nats::start().await, failing().await);
    let setup = Router::with(&nats).routes(TWO_SITES).destination("orders", impatient("stripe.shop", &receiver));
    let router = setup.serve().await;
    let events = ["blog.example.com", "other.test", "shop.example.com"]
        .map(|site| Event::for_site(site).with("data.object.id", "pi_wanted"));
    for event in &events {
        router.post(event).await;
    }
    post_all(&router, "blog.example.com", 2).await;
    let page = open_when(&router, "/search?q=+pi_wanted+", "1 dead").await;
    let ids = page.says(&["routed stripe.blog", "parked unknown_site", "dead orders"]).ids();
    assert_eq!(ids, events.each_ref().map(Event::id));
    for event in &events {
        let answer = router.admin_get(&format!("/search?q={}", event.id())).await;
        assert_eq!(answer.header("location"), Some(format!("/event?id={}", event.id()).as_str()));
    }
    open(&router, "/search?q=pi_other").await.says(&["No stored event mentions this id"]);
}

#[tokio::test]
async fn a_search_out_of_time_says_how_far_it_looked_and_can_go_further() {
    let nats = Nats::start().await;
    let router = Router::with(&nats).serve().await;
    let wanted = Event::for_site("shop.example.com").with("data.object.customer", "cus_wanted");
    router.post(&wanted).await;
    post_all(&router, "shop.example.com", 200).await;
    let page = open(&router, "/search?q=cus_wanted&seconds=0").await;
    let page = page.says(&["Older events have not been looked at", "Looked back to 20", "Look further back"]);
    assert_eq!(walk(&router, &page.next().unwrap()).await.concat(), [wanted.id()]);
}
