//! Who is let in, and what may act.

use super::replay::with_parked;
use super::{Page, open, post, post_all, post_as_stranger, send};
use crate::support::{ADMIN_TOKEN, Nats, Router, Setup, client, get, nats_server};

const TOKEN: &str = "correct horse battery staple";
const PAGES: [&str; 8] =
    ["/", "/recent", "/parked", "/dead", "/search?q=pi_1", "/event?id=evt_1", "/replay?state=parked", "/nowhere"];
const OPEN: [&str; 3] = ["/metrics", "/healthcheck", "/livez"];

async fn status(router: &Router, path: &str, headers: &[(&str, &str)]) -> u16 {
    let request = client().get(router.admin_url(path));
    send(headers.iter().fold(request, |request, (name, value)| request.header(*name, *value))).await.status
}

fn dev() -> Setup {
    Setup::new().without("ADMIN_TOKEN").env("NATS_SERVER", nats_server())
}

#[tokio::test]
async fn with_a_token_every_page_asks_for_it_and_the_probes_do_not() {
    let nats = Nats::start().await;
    let router = Router::with(&nats).env("ADMIN_TOKEN", TOKEN).serve().await;
    post_all(&router, "other.test", 1).await;
    for path in PAGES {
        let answer = get(&router.admin_url(path)).await;
        assert_eq!(answer.status, 401, "{path}");
        assert!(!answer.text.contains("other.test") && !answer.text.contains("form_token"));
    }
    let replay = send(post_as_stranger(&router, "/replay?state=parked", &[])).await;
    assert_eq!(replay.status, 401);
    Page(replay.text).says(&["Your session had ended, so nothing was sent"]);
    for path in OPEN {
        assert_eq!(get(&router.admin_url(path)).await.status, 200, "{path}");
    }
    let bearer = format!("Bearer {TOKEN}");
    assert_eq!(status(&router, "/", &[("authorization", &bearer), ("host", "router.example.com")]).await, 200);
    for wrong in ["Bearer ", "Bearer correct", &format!("{bearer}s"), &format!("Basic {TOKEN}")] {
        assert_eq!(status(&router, "/", &[("authorization", wrong)]).await, 401, "{wrong}");
    }
    router.wait_for_log(&["WARN", "wrong console token"]).await;
    assert!(router.logs(&["correct"]).is_empty());
}

#[tokio::test]
async fn signing_in_gives_a_cookie_that_lasts_until_the_token_changes() {
    let nats = Nats::start().await;
    let mut router = Router::with(&nats).env("ADMIN_TOKEN", TOKEN).serve().await;
    let wrong = send(post_as_stranger(&router, "/login", &[("token", "guess")])).await;
    assert_eq!((wrong.status, wrong.header("set-cookie")), (401, None));

    let right = send(post_as_stranger(&router, "/login", &[("token", TOKEN), ("next", "/parked?site=a")])).await;
    assert_eq!(right.header("location"), Some("/parked?site=a"));
    let (cookie, attributes) = right.header("set-cookie").unwrap().split_once(';').unwrap();
    assert!(attributes.contains("HttpOnly") && attributes.contains("SameSite=Strict") && !cookie.contains("horse"));
    router.restart().await;
    assert_eq!(status(&router, "/", &[("cookie", &format!("other=1; {cookie}"))]).await, 200);
    assert_eq!(status(&router, "/", &[("cookie", &cookie[..cookie.len() - 1])]).await, 401);
    let other = Router::with(&nats).env("ADMIN_TOKEN", "another").serve().await;
    assert_eq!(status(&other, "/", &[("cookie", cookie)]).await, 401);

    let page = Page(send(client().get(router.admin_url("/")).header("cookie", cookie)).await.text);
    let out =
        send(post_as_stranger(&router, "/logout", &[("form_token", &page.form_token())]).header("cookie", cookie))
            .await;
    assert!(out.header("set-cookie").unwrap().contains("Max-Age=0"));
}

#[tokio::test]
async fn signing_in_never_leads_to_another_site() {
    let nats = Nats::start().await;
    let router = Router::with(&nats).env("ADMIN_TOKEN", TOKEN).serve().await;
    for next in ["//other.test", "/\\other.test", "/\t/other.test", "https://other.test", "javascript:alert(1)", ""] {
        let answer = send(post_as_stranger(&router, "/login", &[("token", TOKEN), ("next", next)])).await;
        assert_eq!(answer.header("location"), Some("/"), "{next}");
    }
}

#[tokio::test]
async fn dev_needs_no_token_and_then_answers_only_a_loopback_host() {
    let router = dev().start(&["dev"]).await;
    router.wait_healthy().await;
    for host in ["localhost", "LOCALHOST:8081", "127.0.0.1:8081", "[::1]:8081"] {
        assert_eq!(status(&router, "/", &[("host", host)]).await, 200, "{host}");
    }
    for host in ["other.test", "localhost.other.test", "127.0.0.1.other.test:8081", "192.0.2.1"] {
        for (paths, expected) in [(&PAGES[..], 403), (&OPEN[..], 200)] {
            for path in paths {
                assert_eq!(status(&router, path, &[("host", host)]).await, expected, "{host}{path}");
            }
        }
    }
    assert_eq!(status(&router, "/", &[("x-forwarded-for", "192.0.2.1")]).await, 403);
}

#[tokio::test]
async fn without_a_token_the_console_is_off_and_says_so_except_under_dev_on_loopback() {
    let nats = Nats::start().await;
    let setup = Router::with(&nats).without("ADMIN_TOKEN").destinations_dir();
    let exposed = dev().env("ADMIN_ADDR", "0.0.0.0:0").start(&["dev"]).await;
    exposed.wait_healthy().await;
    for router in [setup.clone().serve().await, setup.deliver().await, exposed] {
        for (paths, expected) in [(&PAGES[..], 403), (&OPEN[..], 200)] {
            for path in paths {
                let answer = get(&format!("http://127.0.0.1:{}{path}", router.admin_addr().port())).await;
                assert_eq!(answer.status, expected, "{path}");
                assert_eq!(answer.text.contains("ADMIN_TOKEN is not set"), expected == 403, "{path}");
            }
        }
        assert_eq!(router.logs(&["the console is off", "ADMIN_TOKEN"]).len(), 1);
    }
}

#[tokio::test]
async fn another_site_cannot_start_a_replay() {
    let nats = Nats::start().await;
    let (router, ids) = with_parked(&nats, 1).await;
    let count = open(&router, "/replay?state=parked").await;
    let (action, token, own) = (count.action(), count.form_token(), router.admin_url(""));
    let attempts = [
        (token.as_str(), "origin", "https://other.test"),
        (&token, "origin", "http://127.0.0.1:1"),
        (&token, "origin", "null"),
        (&token, "sec-fetch-site", "cross-site"),
        (&token, "sec-fetch-site", "same-site"),
        ("", "origin", &own),
        (&token[1..], "sec-fetch-site", "same-origin"),
    ];
    for (token, name, value) in attempts {
        let answer = send(post(&router, &action, &[("form_token", token)]).header(name, value)).await;
        assert_eq!(answer.status, 403, "{name}: {value}");
    }
    assert_eq!(send(post(&router, "/replay?state=parked", &[("form_token", &token)])).await.status, 400);
    open(&router, &format!("{action}&form_token={token}")).await;
    assert_eq!(open(&router, "/parked").await.ids(), ids);

    assert_eq!(send(post(&router, &action, &[("form_token", &token)]).header("origin", &own)).await.status, 303);
    router.wait_for_log(&["console replay finished"]).await;
    assert_eq!(nats.ids("stripe.new").await, ids);
}

#[tokio::test]
async fn another_site_may_link_to_a_page_but_not_load_it() {
    let nats = Nats::start().await;
    let router = Router::with(&nats).serve().await;
    for (to, expected) in [("document", 200), ("image", 403), ("iframe", 403), ("empty", 403)] {
        let bearer = format!("Bearer {ADMIN_TOKEN}");
        let headers = [("authorization", bearer.as_str()), ("sec-fetch-site", "cross-site"), ("sec-fetch-dest", to)];
        assert_eq!(status(&router, "/", &headers).await, expected);
    }
    for path in PAGES {
        let answer = router.admin_get(path).await;
        let policy = answer.header("content-security-policy").unwrap();
        assert!(policy.starts_with("default-src 'none'") && !policy.contains("unsafe"), "{path}");
        let others = ["x-content-type-options", "cache-control", "referrer-policy"].map(|name| answer.header(name));
        assert_eq!(others, ["nosniff", "no-store", "same-origin"].map(Some), "{path}");
    }
}
