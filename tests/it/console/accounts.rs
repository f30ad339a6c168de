//! The page of accounts.

use super::*;
use crate::support::{Nats, Setup};

fn platform(nats: &Nats) -> Setup {
    Router::with(nats).routes("stripe.tenants: {accounts: '*'}").env("SECRETS_KEY", "ab".repeat(32))
}

/// The text of the account's row.
fn row(page: &Page, name: &str) -> String {
    let row = page.0.split("<tr").find(|row| row.contains(&format!("<code>{name}</code>"))).unwrap();
    Page(format!("<tr{}", row.split("</tr>").next().unwrap())).text()
}

fn names(page: &Page) -> Vec<String> {
    page.values(r#"href="/recent?account="#)
}

#[tokio::test]
async fn it_shows_each_accounts_trouble_last_event_backlog_and_bytes() {
    let refuses_acme =
        |request: &crate::support::Received| Answer::status(if request.path == "/acme" { 500 } else { 200 });
    let (nats, receiver) = tokio::join!(Nats::start(), Receiver::answering(refuses_acme));
    let file = format!(
        "subject: stripe.tenants\nurl: '{}'\nbearer: b\nretry: {{first: 1h, max: 1h}}",
        receiver.url("/{account}")
    );
    let setup = platform(&nats).env("ACCOUNT_MAX_BYTES", "1MiB").account("acme", "whsec_a").account("zeta", "whsec_z");
    let router = setup.destination("tenants", file).serve().await;
    for _ in 0..3 {
        router.post_as("acme", "whsec_a", Event::untagged().padded_to(10 << 10)).await.subjects();
    }
    let last = Event::untagged().padded_to(600 << 10);
    router.post_as("zeta", "whsec_z", &last).await.subjects();
    router.post_as("zeta", "whsec_z", Event::untagged().padded_to(600 << 10)).await.refused(429, "over_quota");

    let shown = async || {
        Some(open(&router, "/accounts").await)
            .filter(|page| row(page, "zeta").contains("ago 0 60") && page.has("is failing"))
    };
    let page = eventually("zeta has no backlog, and holds 600 KiB", shown).await;
    assert!(row(&page, "zeta").contains("over_quota : the account would hold more than ACCOUNT_MAX_BYTES"));
    let acme = row(&page, "acme");
    assert!(
        acme.contains("is failing: HTTP 500") && acme.contains("ago 3 3") && acme.ends_with("KiB of 1.0 MiB"),
        "{acme}"
    );
    assert_eq!(row(&page, "default"), "default environment none 0 0 B");
    assert_eq!(page.ids()[1], last.id());
    assert_eq!(open(&router, &page.link("/recent?pending=yes&account=acme")).await.ids().len(), 3);
    for (sort, first) in [("bytes", "zeta"), ("backlog", "acme"), ("name", "acme"), ("event", "zeta")] {
        assert_eq!(names(&open(&router, &page.link(&format!("/accounts?sort={sort}"))).await)[0], first);
    }
}

#[tokio::test]
async fn many_accounts_are_paged_and_found_by_a_part_of_their_name() {
    let nats = Nats::start().await;
    let router = (0..120).fold(platform(&nats), |setup, n| setup.account(&format!("t{n:03}"), "whsec_t")).serve().await;
    let first = open(&router, "/accounts?name=T").await.says(&["121 accounts"]);
    let second = open(&router, &first.next().unwrap()).await;
    assert_eq!((names(&first).len(), names(&second).len(), second.next()), (100, 21, None));
    assert_eq!(names(&open(&router, "/accounts?name=119").await), ["t119"]);
    let none = open(&router, "/accounts?name=%22%3E%3Cscript%3E").await.says(&["No account’s name has that"]);
    assert!(!none.0.contains("<script>"));
}

#[tokio::test]
async fn a_wrong_key_shows_on_the_overview_and_beside_each_account() {
    let nats = Nats::start().await;
    platform(&nats).run_with_input(&["accounts", "put", "acme"], "whsec_a").await.succeeded();
    let router = platform(&nats).env("SECRETS_KEY", "cd".repeat(32)).start(&["serve"]).await;
    open_when(&router, "/", "Stored accounts are off").await.says(&["acme", "not in SECRETS_KEY"]);
    assert!(row(&open(&router, "/accounts").await, "acme").contains("Off: its secrets cannot be decrypted"));
}
