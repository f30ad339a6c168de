//! Problems: each is caused for real, and appears and ends in the overview, `doctor`, the metric and the alerts.

mod alerts;
mod kinds;
mod mail;
mod tenants;

use serde_json::{Value, json};

use crate::metrics::{reaches, rises};
use crate::support::*;

const SITE: &str = "shop.example.com";
const STATE: &str = "stripe-router-state";
const KEEP_TRYING: &str = "retry: {first: 200ms, max: 200ms}";

/// NATS, a handler, and a chat that takes alerts.
struct Rig {
    nats: Nats,
    handler: Receiver,
    chat: Receiver,
}

impl Rig {
    async fn start() -> Self {
        let (nats, handler, chat) = tokio::join!(Nats::start(), Receiver::start(), Receiver::start());
        Self { nats, handler, chat }
    }

    /// It looks for problems each second, and tells of one at once.
    fn setup(&self) -> Setup {
        Router::with(&self.nats)
            .env("TEST_SPEEDUP", "10")
            .env("ALERT_URL", self.chat.url("/hooks/secret_of_the_chat"))
            .env("ALERT_AFTER", "100ms")
            .env("CONSOLE_URL", "https://console.example.com/")
    }

    fn destination(&self, more: &str) -> String {
        format!("subject: stripe.shop\nurl: {}\nbearer: secret_of_the_shop\n{more}\n", self.handler.url("/"))
    }

    fn delivering(&self, more: &str) -> Setup {
        self.setup().destination("shop", self.destination(more))
    }

    fn messages(&self) -> Vec<String> {
        self.chat.requests().iter().map(|request| request.json()["text"].as_str().unwrap().to_owned()).collect()
    }

    /// Waits for a message with a line that has all these words.
    async fn told(&self, words: &[&str]) -> String {
        let has_line = |text: &String| text.lines().any(|line| words.iter().all(|word| line.contains(word)));
        eventually(&format!("an alert says {words:?}"), async || self.messages().into_iter().find(has_line)).await
    }

    /// In all four places. `title` is a part of its title.
    async fn appears(&self, router: &Router, kind: &str, title: &str, cause: &str) -> Value {
        let problem = shown(router, kind, title, cause).await;
        let message = self.told(&["New: ", title, cause]).await;
        let anchor = problem["runbook"].as_str().unwrap().split_once('#').unwrap().1;
        assert!(message.contains(&format!("Runbook: https://console.example.com/runbook#{anchor}")), "{message}");
        assert!(message.contains("To do: ") && !message.contains("secret_of"), "{message}");
        assert!(router.admin_get("/runbook").await.text.contains(&format!(r#"<h2 id="{anchor}">"#)));
        problem
    }

    /// In all four places.
    async fn ends(&self, router: &Router, kind: &str, title: &str) {
        reaches(router, &series(kind), 0.0).await;
        eventually("the overview drops it", async || banner(router, kind).await.is_none()).await;
        eventually("doctor drops it", async || doctor(router, kind).await.is_empty()).await;
        self.told(&["Ended: ", title]).await;
    }
}

fn series(kind: &str) -> String {
    format!(r#"problems{{kind="{kind}"}}"#)
}

/// What a reader sees, with names in backticks.
fn text(html: &str) -> String {
    let html = format!("<{}", html.replace("<code>", "`").replace("</code>", "`"));
    html.split('<').filter_map(|part| Some(part.split_once('>')?.1)).collect()
}

async fn banner(router: &Router, kind: &str) -> Option<String> {
    let page = router.admin_get("/").await.text;
    Some(text(page.split_once(&format!(r#"data-kind="{kind}""#))?.1.split("</div>").next()?))
}

/// The problems of that kind. Also requires the exit code to agree with the list.
async fn doctor(router: &Router, kind: &str) -> Vec<Value> {
    let output = router.run(&["doctor", "--json"]).await;
    let mut all: Vec<Value> = serde_json::from_value(output.json()["problems"].take()).unwrap();
    assert!(!output.status.success() || all.iter().all(|problem| problem["severity"] != "fault"));
    all.retain(|problem| problem["kind"] == kind);
    all
}

/// In the metric, the overview and `doctor`.
async fn shown(router: &Router, kind: &str, title: &str, cause: &str) -> Value {
    let says = |text: &str| text.contains(title) && text.contains(cause);
    rises(router, &series(kind)).await;
    eventually("the overview shows it", async || banner(router, kind).await.is_some_and(|text| says(&text))).await;
    let listed = async || doctor(router, kind).await.into_iter().find(|problem| says(&problem.to_string()));
    let problem = eventually("doctor lists it", listed).await;
    assert_eq!(router.admin_get(problem["page"].as_str().unwrap()).await.status, 200, "{problem}");
    problem
}

/// Returns once the router has looked for problems twice more, with the chance to send an alert in between.
async fn after_two_looks(router: &Router) {
    let routes = std::fs::read(router.setup().path("routes.yml")).unwrap();
    for (content, expected) in [(&b"["[..], 1.0), (&routes[..], 0.0)] {
        router.setup().replace("routes.yml", content);
        reaches(router, &series("reload_failed"), expected).await;
    }
}
