//! Purchases with the links that Stripe really gave them. They are not part of the project: `RECORDED` names their
//! folder, of files with a `tag` (an object's id) and `events`.

use serde_json::Value;

use super::objects::Tag;
use super::*;

/// Each event with its subject. Each purchase is another site's.
pub fn purchases() -> Vec<(String, Event)> {
    let folder = std::env::var("RECORDED").expect("RECORDED names the folder of recorded purchases");
    let mut files: Vec<_> = std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()).collect();
    files.retain(|path| path.extension().is_some_and(|end| end == "json"));
    files.sort();
    let mut all = Vec::new();
    for (n, file) in files.iter().enumerate() {
        let purchase: Value = serde_json::from_slice(&std::fs::read(file).unwrap()).unwrap();
        for event in purchase["events"].as_array().unwrap() {
            let (site, is_tagged) = (format!("site{n}"), event["data"]["object"]["id"] == purchase["tag"]);
            let event = Event::from_json(event.clone());
            all.push((site.clone(), if is_tagged { event.site(&site) } else { event }));
        }
    }
    all
}

#[tokio::test]
#[ignore = "needs the folder that RECORDED names: run `make test-all`"]
async fn recorded_purchases_reach_their_sites_in_any_order() {
    let mut events = purchases();
    let mut sites: Vec<String> = events.iter().map(|(site, _)| site.clone()).collect();
    sites.dedup();
    for (seed, (customers, expected)) in (0..).zip([(false, 127), (true, 185)].repeat(3)) {
        let nats = Nats::start().await;
        let route = |site| format!("stripe.{site}: {{sites: [{site}], follow: true, customers: {customers}}}\n");
        let router = waiting(&nats, &sites.iter().map(route).collect::<String>(), "1s").await;
        fastrand::Rng::with_seed(seed).shuffle(&mut events);
        for (_, event) in &events {
            assert_eq!(router.post(event).await.status, 200);
        }
        settled(&nats).await;
        for site in &sites {
            let is_its = |id: &String| events.iter().any(|(owner, event)| owner == site && event.id() == id);
            assert!(nats.ids(&format!("stripe.{site}")).await.iter().all(is_its), "{site} has another's event");
        }
        assert_eq!((nats.count("stripe.>").await, events.len()), (expected, 186), "seed {seed}");
    }
}
