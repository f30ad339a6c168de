//! Who may use the API, and what guessing costs.

use std::time::{Duration, Instant};

use super::*;

const CONSOLE_TOKEN: &str = "token_of_the_console";
const DOORS: [(&str, &str); 2] = [("/api/v1/accounts", TOKEN), ("/accounts", CONSOLE_TOKEN)];

async fn status(router: &Router, path: &str, token: &str) -> u16 {
    Response::to(client().get(router.admin_url(path)).bearer_auth(token)).await.unwrap().status
}

fn head(path: &str, token: &str) -> String {
    format!("GET {path} HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer {token}\r\n\r\n")
}

#[tokio::test]
async fn each_token_opens_only_its_own_part_and_the_public_listener_has_no_api() {
    let nats = Nats::start().await;
    let router = platform(&nats).env("ADMIN_TOKEN", CONSOLE_TOKEN).serve().await;
    for (path, right) in DOORS {
        for token in [TOKEN, CONSOLE_TOKEN] {
            assert_eq!(status(&router, path, token).await, if token == right { 200 } else { 401 }, "{path} {token}");
        }
    }
    for method in [Method::GET, Method::PUT, Method::DELETE] {
        let unsigned = request(&router, method, "/acme").body(r#"{"signing_secrets": ["whsec_a"]}"#);
        assert_problem(&Response::to(unsigned).await.unwrap(), 401, "unauthorized");
    }
    let public = client().get(router.url("/api/v1/accounts")).bearer_auth(TOKEN);
    assert_eq!(Response::to(public).await.unwrap().status, 404);
    assert_eq!(nats.count(RECORDS).await, 0);
}

#[tokio::test]
async fn the_api_is_off_without_a_token_of_its_own() {
    let nats = Nats::start().await;
    for setup in [platform(&nats).without("API_TOKEN"), platform(&nats).env("ADMIN_TOKEN", TOKEN)] {
        assert_problem(&call(&setup.serve().await, Method::GET, "").await, 404, "api_off");
    }
}

#[tokio::test]
async fn guessing_is_slowed_down_and_never_locks_out_the_right_token() {
    let nats = Nats::start().await;
    let router = platform(&nats).env("ADMIN_TOKEN", CONSOLE_TOKEN).serve().await;
    let guesses = async |path: &str, count: usize| {
        let mut open = Vec::new();
        for _ in 0..count {
            let mut connection = RawConnection::open(router.admin_addr()).await;
            connection.send(head(path, "guess")).await;
            open.push(connection);
        }
        open
    };
    for (path, right) in DOORS {
        for mut guess in guesses(path, 20).await {
            assert_eq!(guess.status().await, Some(401));
        }
        // The guessers that follow are more than the listener has room for.
        let mut owner = RawConnection::open(router.admin_addr()).await;
        owner.send(head(path, right)).await;
        assert_eq!(router.admin_get("/livez").await.status, 200);
        let began = Instant::now();
        let mut flood = guesses(path, 300).await;
        assert_eq!(flood.last_mut().unwrap().status().await, Some(401));
        assert!(began.elapsed() >= Duration::from_millis(500), "{path}");
        assert_eq!(owner.status().await, Some(200), "{path}");
    }
    router.wait_for_log(&["WARN", "wrong API token"]).await;
    router.wait_for_log(&["WARN", "wrong console token"]).await;
    assert!(router.logs(&["guess"]).is_empty());
}
