//! The guides deliver whole purchases, customers and prices, and the manual's links and settings are real.

use std::fs;
use std::path::{Path, PathBuf};

use serde_json::{Value, json};

use crate::asking::business::{Business, YEARS};
use crate::asking::connect::{destination_charge, direct_charge};
use crate::follow::objects::{Tag, about};
use crate::support::*;

const QUICK_LOOKUPS: [(&str, &str); 2] = [("LOOKUP_AFTER", "100ms"), ("FOLLOW_WAIT", "1s")];

fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
}

/// The guide's blocks of that language.
fn blocks(guide: &str, language: &str) -> Vec<String> {
    let text = fs::read_to_string(root().join(format!("docs/guides/{guide}.md"))).unwrap();
    text.split(&format!("```{language}\n")).skip(1).map(|rest| rest.split("```").next().unwrap().to_owned()).collect()
}

fn block(guide: &str, language: &str) -> String {
    blocks(guide, language).remove(0)
}

/// Each owner is a tag's value and its subject. `act` makes one owner's events.
async fn assert_delivers(
    guide: &str,
    key: &'static str,
    settings: &[(&str, &str)],
    owners: &[(&str, &str)],
    act: impl Fn(&mut Business, &str),
) {
    let (nats, api) = (Nats::start().await, StripeApi::start().await);
    api.platform().endpoint("we_1", &["*"], json!({}));
    let setup = api.serving(Router::with(&nats)).routes(block(guide, "yaml"));
    let router = settings.iter().fold(setup, |setup, (name, value)| setup.env(name, value)).serve().await;
    router.run(&["doctor"]).await.succeeded();
    let mut business = Business::new(api.platform());
    business.key = key;
    let mut expected: Vec<(&str, String)> = Vec::new();
    for (value, subject) in owners {
        act(&mut business, value);
        for event in business.events() {
            assert_eq!(router.post(&event).await.status, 200);
            expected.push((subject, event.id().to_owned()));
        }
    }
    eventually("every event is routed", async || nats.count("stripe.>").await == expected.len() as u64).await;
    for (_, subject) in owners {
        assert!(nats.ids(subject).await.into_iter().all(|id| expected.contains(&(subject, id))), "{subject}");
    }
}

fn new_purchases(business: &mut Business, owner: &str) {
    let payment = business.buy(owner);
    business.dispute(&payment);
    let mut subscription = business.subscribe(owner);
    business.renew(&mut subscription, true);
    business.refund(&subscription);
}

#[tokio::test]
async fn each_shop_gets_its_whole_purchases() {
    let owners = [("books.example.com", "stripe.books"), ("tickets.example.com", "stripe.tickets")];
    assert_delivers("several-shops", "site", &[], &owners, new_purchases).await;
}

#[tokio::test]
async fn each_environment_gets_its_whole_purchases() {
    let owners = [("production", "stripe.production"), ("staging", "stripe.staging"), ("preview-7", "stripe.previews")];
    assert_delivers("environments", "environment", &[], &owners, new_purchases).await;
}

#[tokio::test]
async fn an_existing_business_gives_its_first_shop_no_old_subscription_of_another() {
    let owners = [("shop.example.com", "stripe.shop"), ("tickets.example.com", "stripe.tickets"), ("", "stripe.shop")];
    let act = |business: &mut Business, owner: &str| {
        let mut old = business.before(YEARS, |past| past.subscribe(owner));
        business.renew(&mut old, false);
        new_purchases(business, owner);
    };
    let shown = block("existing-business", "sh");
    let mut settings: Vec<(&str, &str)> = shown.lines().filter_map(|line| line.split_once('=')).collect();
    settings.extend([("STRIPE_API_KEY", API_KEY), ("STRIPE_ENDPOINT", "we_1")]);
    settings.extend(QUICK_LOOKUPS);
    assert_delivers("existing-business", "site", &settings, &owners, act).await;
}

/// A guide's routes and its first destination, which is called `name`.
struct Mirror {
    router: Router,
    handler: Receiver,
    business: Business,
    wanted: Vec<String>,
    _servers: (Nats, StripeApi),
}

impl Mirror {
    async fn start(guide: &str, name: &str) -> Self {
        let (nats, api, handler) = tokio::join!(Nats::start(), StripeApi::start(), Receiver::start());
        let files = blocks(guide, "yaml");
        let url = format!("https://{name}.example.com/stripe-webhook");
        assert!(files[1].contains(&url));
        let setup = api.serving(Router::with(&nats)).routes(&files[0]);
        let setup = setup.destination(name, files[1].replace(&url, &handler.url("/")));
        let setup = setup.env(&format!("{}_SIGNING_SECRET", name.to_uppercase()), "whsec_of_the_handler");
        let router = QUICK_LOOKUPS.iter().fold(setup, |setup, (name, value)| setup.env(name, value)).serve().await;
        Self { router, handler, business: Business::new(api.platform()), wanted: Vec::new(), _servers: (nats, api) }
    }

    async fn post(&mut self, events: Vec<Event>, is_wanted: impl Fn(&Event) -> bool) {
        for event in events {
            assert_eq!(self.router.post(&event).await.status, 200);
            self.wanted.extend(is_wanted(&event).then(|| event.id().to_owned()));
        }
    }

    fn sign_up(&mut self, owner: &str) -> Vec<Event> {
        let purchase = self.business.subscribe(owner);
        let subscribed = self.business.events();
        self.business.emit(&purchase.customer, &["customer.created", "customer.updated"]);
        [self.business.events(), subscribed].concat()
    }

    /// What must not arrive was posted first, so it has had its turn.
    async fn assert_has_only_what_is_wanted(mut self) {
        for id in &self.wanted {
            self.handler.wait_for_event(id).await;
        }
        let mut ids = self.handler.ids();
        ids.sort();
        self.wanted.sort();
        assert_eq!(ids, self.wanted);
    }
}

fn prices() -> Vec<Event> {
    let product = about("product.created", "product", &fresh_id("prod"), json!({}));
    let price = about("price.created", "price", &fresh_id("price"), json!({}));
    vec![product, price]
}

fn with(events: Vec<Event>, field: &str, value: Value) -> Vec<Event> {
    events.into_iter().map(|event| event.with(field, value.clone())).collect()
}

async fn assert_mirrors_all_customers_and_prices(mut mirror: Mirror, site: &str, other_site: &str) {
    let theirs = mirror.sign_up(other_site);
    mirror.post(theirs, |event| event.json()["data"]["object"]["object"] == "customer").await;
    let ours = [prices(), mirror.sign_up(site)].concat();
    mirror.post(ours, |_| true).await;
    mirror.assert_has_only_what_is_wanted().await;
}

#[tokio::test]
async fn a_shop_mirrors_customers_and_prices_and_no_other_shops_subscription() {
    let mirror = Mirror::start("several-shops", "books").await;
    assert_mirrors_all_customers_and_prices(mirror, "books.example.com", "tickets.example.com").await;
}

#[tokio::test]
async fn an_existing_business_mirrors_customers_and_prices() {
    let mirror = Mirror::start("existing-business", "shop").await;
    assert_mirrors_all_customers_and_prices(mirror, "shop.example.com", "tickets.example.com").await;
}

#[tokio::test]
async fn a_marketplace_mirrors_the_platforms_prices_and_no_sellers() {
    let mut mirror = Mirror::start("marketplace", "market").await;
    mirror.post(with(prices(), "account", json!("acct_1")), |_| false).await;
    assert_mirrors_all_customers_and_prices(mirror, "market.example.com", "billing.example.com").await;
}

#[tokio::test]
async fn staging_mirrors_its_own_customers_and_the_prices_of_its_mode() {
    let mut mirror = Mirror::start("environments", "staging").await;
    mirror.business.key = "environment";
    let theirs = [with(prices(), "livemode", json!(true)), mirror.sign_up("preview-7")].concat();
    mirror.post(theirs, |_| false).await;
    let ours = [prices(), mirror.sign_up("staging")].concat();
    mirror.post(ours, |_| true).await;
    mirror.assert_has_only_what_is_wanted().await;
}

#[tokio::test]
async fn a_marketplace_gets_both_halves_of_its_purchases_and_no_seller_reaches_another_site() {
    let (nats, api) = (Nats::start().await, StripeApi::start().await);
    api.platform().endpoint("we_1", &["*"], json!({}));
    let router = api.serving(Router::with(&nats)).routes(block("marketplace", "yaml")).serve().await;
    router.run(&["doctor"]).await.succeeded();
    let site = "market.example.com";
    let seller = [
        about("account.application.deauthorized", "application", "ca_1", json!({})),
        about("account.updated", "account", "acct_1", json!({})).site(site),
    ];
    let mut ours = [destination_charge(&api, "acct_1", site), direct_charge(&api, "acct_2", site)].concat().concat();
    ours.extend(seller.map(|event| event.with("account", "acct_1")));
    let forged = direct_charge(&api, "acct_2", "billing.example.com").concat();
    for event in ours.iter().chain(&forged) {
        assert_eq!(router.post(event).await.status, 200);
    }
    eventually("the market has all", async || nats.count("stripe.market").await == ours.len() as u64).await;
    let parked = ["events", "--parked", "--reason", "connected_account", "--json"];
    eventually("the others are parked", async || router.run(&parked).await.json_lines().len() == forged.len()).await;
    assert_eq!(nats.count("stripe.billing").await, 0);
}

#[tokio::test]
async fn each_handler_gets_its_api_version_through_a_switch_and_back() {
    let (nats, old, new) = tokio::join!(Nats::start(), Receiver::start(), Receiver::start());
    let (routes, commands) = (blocks("api-version", "yaml"), blocks("api-version", "sh"));
    let file = |subject: &str, to: &Receiver| {
        format!("subject: {subject}\nurl: {}\nformat: stripe\nsigning_secret: whsec_shop", to.url("/"))
    };
    let router = Router::with(&nats).routes(&routes[0]).destination("shop", file("stripe.shop", &old)).serve().await;
    let purchase = async || {
        let mut business = Business::new(StripeApi::start().await.platform());
        business.buy("shop.example.com");
        let events = business.events();
        for (n, event) in events.iter().enumerate() {
            let both = [event.clone(), event.clone().with("api_version", "2026-12-16.endive")];
            for version in [n % 2, (n + 1) % 2] {
                assert_eq!(router.post(&both[version]).await.status, 200);
            }
        }
        events.len()
    };
    let run = async |commands: &str| {
        for line in commands.lines() {
            router.run(&Vec::from_iter(line.split(' ').skip(1))).await.succeeded();
        }
    };
    let each = purchase().await;
    old.wait_for(each).await;

    router.setup().write("routes.yml", routes.concat());
    router.setup().write("config.d/shop-next.yml", file("stripe.shop.next", &new));
    router.wait_for_log(&["routes reloaded"]).await;
    purchase().await;
    tokio::join!(old.wait_for(2 * each), new.wait_for(each));

    run(&commands[0]).await;
    purchase().await;
    new.wait_for(2 * each).await;
    assert_eq!(old.count(), 2 * each);

    run(&commands[1]).await;
    purchase().await;
    old.wait_for(4 * each).await;
    for (handler, release, purchases) in [(&old, "basil", 4), (&new, "endive", 2)] {
        let has_its_version = |request: &Received| request.json()["api_version"].as_str().unwrap().ends_with(release);
        assert!(handler.requests().iter().all(has_its_version) && handler.count() == purchases * each, "{release}");
    }
    assert_eq!(nats.count("stripe-router._internal.parked.>").await, 0);
}

#[tokio::test]
async fn the_docs_have_every_setting_of_the_help_and_both_begin_with_the_same_few() {
    let help = Setup::new().run(&["serve", "--help"]).await.succeeded().stdout;
    let names = |text: &str| -> Vec<String> {
        let ends = text.split("[env:").skip(1);
        ends.map(|rest| rest.split(']').next().unwrap().trim().to_owned()).collect()
    };
    let docs = include_str!("../../docs/settings.md");
    let is_in = |text: &str, name: &str| {
        [name, name.trim_end_matches("_FILE")].iter().any(|name| text.contains(&format!("`{name}`")))
    };
    let (main, more) = help.split_once("Main settings:").unwrap().1.split_once("More settings:").unwrap();
    let first_table = docs.split("\n## ").nth(1).unwrap();
    assert_eq!(names(main).len(), first_table.matches("\n| `").count());
    assert_eq!(Vec::from_iter(names(main).into_iter().filter(|name| !is_in(first_table, name))), [""; 0]);
    assert!(!names(more).is_empty());
    assert_eq!(Vec::from_iter(names(more).into_iter().filter(|name| !is_in(docs, name))), [""; 0]);
}

/// As GitHub makes them from headings.
fn anchors(page: &Path) -> Vec<String> {
    let anchor = |heading: &str| {
        let kept = heading.trim_start_matches('#').trim().chars().filter(|c| c.is_alphanumeric() || " -_".contains(*c));
        kept.collect::<String>().to_lowercase().replace(' ', "-")
    };
    fs::read_to_string(page).unwrap().lines().filter(|line| line.starts_with('#')).map(anchor).collect()
}

#[test]
fn every_link_leads_to_a_file_and_a_heading_that_exist() {
    let folders = ["docs", "docs/guides"].iter().flat_map(|folder| fs::read_dir(root().join(folder)).unwrap());
    let mut pages: Vec<PathBuf> = folders.map(|entry| entry.unwrap().path()).collect();
    pages.retain(|page| page.extension().is_some_and(|extension| extension == "md"));
    pages.extend(["README.md", "CHANGELOG.md", "deploy/alerts.yml"].map(|name| root().join(name)));
    let mut broken = Vec::new();
    for page in pages {
        let text = fs::read_to_string(&page).unwrap();
        let links = text.split("](").skip(1).map(|rest| (page.parent().unwrap(), rest.split(')').next().unwrap()));
        let runbooks = text.lines().filter_map(|line| Some((root(), line.trim().strip_prefix("runbook: ")?)));
        for (folder, link) in links.chain(runbooks).filter(|(_, link)| !link.starts_with("http")) {
            let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { page.clone() } else { folder.join(file) };
            if !target.exists() || !(anchor.is_empty() || anchors(&target).iter().any(|known| known == anchor)) {
                broken.push(format!("{}: {link}", page.display()));
            }
        }
    }
    assert_eq!(broken, [""; 0]);
}
