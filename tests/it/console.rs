//! The console, as a client without a browser sees it. `scripts/sdk/console.py` drives it in Chromium.

mod accounts;
mod asking;
mod destinations;
mod guards;
mod lists;
mod overview;
mod pages;
mod parked;
mod purchases;
mod records;
mod refusals;
mod replay;
mod stories;

use reqwest::RequestBuilder;
use serde_json::Value;

use crate::support::{ADMIN_TOKEN, Answer, Event, Receiver, Response, Router, client, eventually};

const FOLLOWING: &str = "stripe.shop: {sites: [shop.example.com, blog.example.com], follow: true}";
const TWO_SITES: &str = "stripe.shop: [shop.example.com]\nstripe.blog: [blog.example.com]\n";

/// A destination that gives up at once.
fn impatient(subject: &str, receiver: &Receiver) -> String {
    format!("subject: {subject}\nurl: {}\nbearer: b\nretry: {{first: 10ms, give_up_after: 20ms}}\n", receiver.url("/"))
}

async fn failing() -> Receiver {
    Receiver::answering(|_| Answer::status(500)).await
}

async fn post_all(router: &Router, site: &str, count: usize) -> Vec<String> {
    let mut ids = Vec::new();
    for event in (0..count).map(|_| Event::for_site(site)) {
        assert_eq!(router.post(&event).await.status, 200);
        ids.push(event.id().to_owned());
    }
    ids
}

async fn reload(router: &Router, routes: &str) {
    let before = router.logs(&["routes reloaded"]).len();
    router.setup().replace("routes.yml", routes);
    router.wait_for_nth_log(before + 1, &["routes reloaded"]).await;
}

async fn json_of(router: &Router, args: &[&str]) -> Vec<Value> {
    router.run(&[args, &["--json"]].concat()).await.succeeded().json_lines()
}

/// The ids that `events` lists with these flags.
async fn listed(router: &Router, flags: &[&str]) -> Vec<String> {
    let rows = json_of(router, &[&["events"], flags].concat()).await;
    rows.iter().map(|row| row["id"].as_str().unwrap().to_owned()).collect()
}

/// One page's HTML.
struct Page(String);

async fn open(router: &Router, path: &str) -> Page {
    let response = router.admin_get(path).await;
    assert_eq!(response.status, 200, "{path}: {}", response.text);
    Page(response.text)
}

async fn open_when(router: &Router, path: &str, words: &str) -> Page {
    let what = format!("{path} says {words}");
    eventually(&what, async || Some(Page(router.admin_get(path).await.text)).filter(|page| page.has(words))).await
}

fn unescape(html: &str) -> String {
    html.replace("&lt;", "<").replace("&gt;", ">").replace("&quot;", "\"").replace("&amp;", "&")
}

impl Page {
    /// What a reader sees, with one space for every run of tags and spaces.
    fn text(&self) -> String {
        let between_tags = self.0.split('<').filter_map(|part| Some(part.split_once('>')?.1));
        unescape(&between_tags.flat_map(str::split_whitespace).collect::<Vec<_>>().join(" "))
    }

    fn has(&self, words: &str) -> bool {
        self.text().contains(words)
    }

    #[track_caller]
    fn says(self, all: &[&str]) -> Self {
        for words in all {
            assert!(self.has(words), "no {words:?} in: {}", self.text());
        }
        self
    }

    /// The attribute values that follow each `lead`.
    fn values(&self, lead: &str) -> Vec<String> {
        self.0.split(lead).skip(1).map(|rest| unescape(rest.split('"').next().unwrap())).collect()
    }

    #[track_caller]
    fn link(&self, start: &str) -> String {
        let link = self.values(r#"href=""#).into_iter().find(|link| link.starts_with(start));
        link.unwrap_or_else(|| panic!("no link to {start} in: {}", self.0))
    }

    /// The events that it lists, in order.
    fn ids(&self) -> Vec<String> {
        let links = self.values(r#"class="event" href="/event?id="#);
        links.iter().map(|query| query.split('&').next().unwrap().to_owned()).collect()
    }

    fn next(&self) -> Option<String> {
        self.values(r#"rel="next" href=""#).pop()
    }

    fn form_token(&self) -> String {
        self.values(r#"name="form_token" value=""#).pop().unwrap()
    }

    /// Where its last form posts.
    fn action(&self) -> String {
        self.values(r#"method="post" action=""#).pop().unwrap()
    }

    async fn replay(&self, router: &Router) -> Page {
        self.confirm(router, "Replay finished").await
    }

    /// Sends the form, and waits until the page that follows it says `end`.
    async fn confirm(&self, router: &Router, end: &str) -> Page {
        let answer = send(post(router, &self.action(), &[("form_token", &self.form_token())])).await;
        assert_eq!(answer.status, 303, "{}", answer.text);
        open_when(router, answer.header("location").unwrap(), end).await
    }
}

fn post(router: &Router, path: &str, fields: &[(&str, &str)]) -> RequestBuilder {
    post_as_stranger(router, path, fields).bearer_auth(ADMIN_TOKEN)
}

fn post_as_stranger(router: &Router, path: &str, fields: &[(&str, &str)]) -> RequestBuilder {
    let form = url::form_urlencoded::Serializer::new(String::new()).extend_pairs(fields).finish();
    client().post(router.admin_url(path)).header("content-type", "application/x-www-form-urlencoded").body(form)
}

async fn send(request: RequestBuilder) -> Response {
    Response::to(request).await.unwrap()
}
