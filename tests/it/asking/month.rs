//! A month of three environments on one account. Only sessions are tagged, many subscriptions are older than the
//! router, and one webhook in ten is never sent. The days follow each other without a pause.

use std::collections::BTreeMap;

use super::business::{Purchase, thin};
use super::reconcile::{checked, started};
use super::*;

/// The last stands for the purchases that nobody tagged.
const SITES: [&str; 4] = ["production", "staging", "development", ""];
const OLD_SUBSCRIPTIONS: usize = 40;

struct Month {
    rig: Rig,
    random: fastrand::Rng,
    is_thin: bool,
    /// By site.
    expected: BTreeMap<&'static str, Vec<Event>>,
    /// The day's webhooks.
    due: Vec<Event>,
    purchases: usize,
    unsent: usize,
    objects: BTreeSet<String>,
}

impl Month {
    fn site(&mut self) -> &'static str {
        SITES[[0, 0, 0, 0, 1, 1, 1, 2, 2, 3][self.random.usize(..10)]]
    }

    fn one_in(&mut self, n: usize) -> bool {
        self.random.usize(..n) == 0
    }

    /// The events that the business has just made are this site's.
    fn note(&mut self, site: &'static str) {
        for event in self.rig.business.events() {
            self.objects.insert(event.json()["data"]["object"]["id"].as_str().unwrap().to_owned());
            let event = if self.is_thin { thin(&event) } else { event };
            self.expected.entry(site).or_default().push(event.clone());
            self.due.push(event);
        }
    }

    /// Gives the purchase if it was paid.
    fn purchase(&mut self, site: &str) -> Option<Purchase> {
        self.purchases += 1;
        if self.one_in(3) {
            return Some(self.rig.business.subscribe(site));
        }
        let mut purchase = self.rig.business.checkout(site, "payment");
        if self.one_in(3) {
            self.rig.business.pay(&mut purchase, false);
            if self.one_in(2) {
                return None;
            }
        }
        self.rig.business.pay(&mut purchase, true);
        Some(purchase)
    }

    async fn play(&mut self, routers: &[Router]) {
        let mut old = Vec::new();
        for _ in 0..OLD_SUBSCRIPTIONS {
            let (site, age) = (self.site(), self.random.i64(40 * 86_400..YEARS));
            old.push((site, self.rig.business.before(age, |past| past.subscribe(site)), self.random.usize(..30)));
        }
        self.purchases += old.len();
        let mut paid: Vec<(&'static str, Purchase)> = Vec::new();
        for day in 0..30 {
            for (site, subscription, _) in old.iter_mut().filter(|(.., due)| *due == day) {
                let succeeds = !self.one_in(4);
                self.rig.business.renew(subscription, succeeds);
                paid.extend(succeeds.then(|| (*site, subscription.clone())));
                self.note(site);
            }
            for _ in 0..2 {
                let site = self.site();
                paid.extend(self.purchase(site).map(|purchase| (site, purchase)));
                self.note(site);
            }
            if !paid.is_empty() {
                let (site, purchase) = paid.swap_remove(self.random.usize(..paid.len()));
                if self.one_in(3) {
                    self.rig.business.dispute(&purchase)
                } else {
                    self.rig.business.refund(&purchase)
                }
                self.note(site);
            }
            let mut events = std::mem::take(&mut self.due);
            self.rig.business.account.list(&events);
            self.random.shuffle(&mut events);
            for event in events {
                if self.one_in(10) {
                    self.unsent += 1;
                } else {
                    assert_eq!(routers[self.random.usize(..routers.len())].post(&event).await.status, 200);
                }
            }
        }
    }
}

/// Plays the month, and checks where every event went.
async fn month(is_thin: bool) -> Month {
    let seed = std::env::var("MONTH_SEED").map_or(1, |seed| seed.parse().unwrap());
    let rig = Rig::start().await;
    let route = |site| format!("stripe.{site}: {{sites: [{site}], follow: true, thin: {is_thin}}}\n");
    let routes = SITES[..3].iter().map(route).collect::<String>()
        + &format!("stripe.untagged: {{untagged: true, thin: {is_thin}}}");
    let setup = rig.looking_up().routes(routes).env("LOOKUP_AFTER", "500ms").env("FOLLOW_WAIT", "3s");
    let routers = [started(setup.clone()).await, started(setup).await];
    let (random, expected, objects) = (fastrand::Rng::with_seed(seed), BTreeMap::new(), BTreeSet::new());
    let mut month = Month { rig, random, is_thin, expected, due: Vec::new(), purchases: 0, unsent: 0, objects };
    month.play(&routers).await;

    checked(&routers[0]).await;
    for (site, events) in &month.expected {
        month.rig.holds(&format!("stripe.{}", if site.is_empty() { "untagged" } else { site }), events).await;
    }
    let events: usize = month.expected.values().map(Vec::len).sum();
    assert_eq!((month.expected.len(), month.rig.nats.count("stripe.>").await), (SITES.len(), events as u64));
    let Month { purchases, unsent, objects, rig, .. } = &month;
    println!(
        "seed {seed}: {events} events ({unsent} never sent) of {} objects in {purchases} purchases; {} look-up requests",
        objects.len(),
        rig.api.lookups().len()
    );
    month
}

#[tokio::test]
async fn every_event_reaches_its_own_environment_once_in_at_most_five_requests_a_purchase() {
    let month = month(false).await;
    assert!(month.rig.api.lookups().len() <= 5 * month.purchases);
}

#[tokio::test]
async fn so_does_every_thin_event_in_about_one_request_an_object() {
    let month = month(true).await;
    assert!(month.rig.api.lookups().len() as f64 <= 1.3 * month.objects.len() as f64);
}
