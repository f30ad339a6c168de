//! Settings, mistakes in them, and what the log shows.

use crate::support::*;

#[tokio::test]
async fn serve_does_not_start_without_a_secret() {
    for secret in ["", " \n", ","] {
        let output = Setup::new().env("STRIPE_WEBHOOK_SECRET", secret).run(&["serve"]).await;
        output.failed().says(&["STRIPE_WEBHOOK_SECRET"]);
    }
}

#[tokio::test]
async fn serve_does_not_start_on_a_bad_or_missing_routes_file() {
    let setup = Setup::new().routes("stripe.a: [x]\nstripe.a: [y]\n");
    let output = setup.run(&["serve"]).await.failed().says(&["routes.yml:2"]);
    assert_eq!(output.stdout, "");
    let missing = setup.env("ROUTES_FILE", "nowhere.yml");
    missing.run(&["serve"]).await.failed().says(&["nowhere.yml"]);
}

#[tokio::test]
async fn every_bad_setting_is_named_at_once() {
    let bad = [
        ("LISTEN_ADDR", "nowhere"),
        ("ADMIN_ADDR", "127.0.0.1:99999"),
        ("NATS_URL", "http://127.0.0.1"),
        ("NATS_REPLICAS", "0"),
        ("NATS_NAMESPACE", "a.b"),
        ("NATS_STREAM", "a b"),
        ("MAX_BODY_BYTES", "lots"),
        ("MAX_CONNECTIONS", "0"),
        ("STREAM_MAX_BYTES", "-5"),
        ("PARK_FOR", "30"),
        ("HEADER_TIMEOUT", "soon"),
        ("LOG_FORMAT", "xml"),
    ];
    let setup = bad.iter().fold(Setup::new(), |setup, (name, value)| setup.env(name, value));
    setup.run(&["serve"]).await.failed().says(&bad.map(|(name, _)| name));
}

#[tokio::test]
async fn a_file_that_a_setting_names_must_be_there() {
    for name in ["NATS_CA_FILE", "ACCOUNTS_DIR"] {
        let output = Setup::new().env(name, "no-such-file").run(&["serve"]).await;
        output.failed().says(&["no-such-file"]);
    }
    // These paths are not shown, in case a secret was put there by mistake.
    for name in ["STRIPE_WEBHOOK_SECRET_FILE", "NATS_CREDS"] {
        let setup = Setup::new().without("STRIPE_WEBHOOK_SECRET").accounts_dir().env(name, "no-such-file");
        setup.run(&["serve"]).await.failed().says(&[name]);
    }
}

#[tokio::test]
async fn a_port_in_use_is_a_clear_error() {
    let taken = Receiver::start().await;
    let addr = taken.addr().to_string();
    Setup::new().env("LISTEN_ADDR", &addr).run(&["serve"]).await.failed().says(&[&addr, "in use"]);
}

#[tokio::test]
async fn an_empty_value_counts_as_unset() {
    let nats = Nats::start().await;
    let names = ["ROUTES_FILE", "NATS_STREAM", "NATS_CREDS", "ACCOUNTS_DIR", "DESTINATIONS_DIR"];
    let more = ["MAX_BODY_BYTES", "PARK_FOR", "PORT", "RUST_LOG", "STRIPE_WEBHOOK_SECRET_FILE"];
    let setup = names.iter().chain(&more).fold(Router::with(&nats), |setup, name| setup.env(name, ""));
    let router = setup.serve().await;
    assert_eq!(router.post(Event::for_site("shop.example.com")).await.subjects(), ["stripe.shop"]);
}

#[tokio::test]
async fn a_secret_can_come_from_a_file() {
    let setup = Setup::new().without("STRIPE_WEBHOOK_SECRET").file("secret", format!("{SECRET}\r\n"));
    let router = setup.env("STRIPE_WEBHOOK_SECRET_FILE", "secret").start(&["serve"]).await;
    router.post(Event::untagged()).await.refused(500, "publish_failed");
}

#[tokio::test]
async fn a_flag_beats_its_variable_and_no_command_means_serve() {
    let nats = Nats::start().await;
    let setup = Router::with(&nats).env("ROUTES_FILE", "routes.yml");
    let setup = setup.file("other.yml", "stripe.other: [shop.example.com]");
    let flags = ["serve", "--routes-file", "other.yml"];
    for (args, subject) in [(&flags[..], "stripe.other"), (&flags[1..], "stripe.other"), (&[], "stripe.shop")] {
        let router = setup.clone().start(args).await;
        router.wait_healthy().await;
        assert_eq!(router.post(Event::for_site("shop.example.com")).await.subjects(), [subject]);
    }
}

#[tokio::test]
async fn a_secret_is_not_a_flag() {
    let output = Setup::new().run(&["serve", "--stripe-webhook-secret", "x"]).await;
    output.failed().says(&["--stripe-webhook-secret"]);
}

#[tokio::test]
async fn port_sets_the_public_port() {
    let receiver = Receiver::answering(|_| Answer::ok().body("ok")).await;
    let setup = Setup::new().without("LISTEN_ADDR").env("PORT", receiver.addr().port().to_string());
    setup.run(&["healthcheck"]).await.succeeded();
    assert_eq!(receiver.requests()[0].path, "/healthcheck");
}

#[tokio::test]
async fn admin_addr_off_opens_no_admin_listener() {
    let router = Setup::new().env("ADMIN_ADDR", "off").start(&["serve"]).await;
    assert!(router.logs(&["admin listening"]).is_empty());
}

#[tokio::test]
async fn each_event_gets_one_log_line_and_cannot_forge_another() {
    let nats = Nats::start().await;
    let router = Router::with(&nats).serve().await;
    let forgery = "x\"}\n{\"level\":\"ERROR\",\u{1b}[31m";
    let events = [Event::for_site("shop.example.com"), Event::for_site(forgery).with("type", forgery)];
    for event in &events {
        assert_eq!(router.post(event).await.status, 200);
    }
    router.terminate().await;

    for line in router.logs(&[]) {
        assert!(line["time"].is_string() && line["message"].is_string(), "{line}");
        assert_ne!(line["level"], "ERROR");
    }
    for event in &events {
        assert_eq!(router.logs(&[event.id()]).len(), 1);
    }
}

#[tokio::test]
async fn a_text_log_shows_no_control_character_from_an_event() {
    let port = Port::reserve();
    let setup = Setup::new().env("LOG_FORMAT", "text").env("LISTEN_ADDR", port.addr().to_string());
    let setup = setup.env("PARK_FOR", "0").env("REMEMBER_FOR", "0");
    let process = setup.spawn(&["serve"]);
    process.wait_for_line(1, &[&port.addr().to_string()]).await;
    let event = Event::for_site("a\nforged\u{1b}[31m").with("type", "b\nforged\u{1b}[31m");
    Sender::new(port.addr()).post(&event).await.filtered();

    let line = process.wait_for_line(1, &[event.id()]).await;
    assert!(!line.starts_with('{'), "{line}");
    process.terminate().await;
    let log = process.stderr();
    assert!(!log.contains("\nforged") && !log.contains('\u{1b}'), "{log:?}");
}

#[tokio::test]
async fn no_secret_body_or_signature_is_ever_printed() {
    let nats = Nats::start_with("authorization { user: u, password: hush_nats }").await;
    let setup = Setup::new()
        .env("NATS_URL", format!("nats://u:hush_nats@{}", nats.addr()))
        .env("STRIPE_WEBHOOK_SECRET", "whsec_hush")
        .env("ADMIN_TOKEN", "hush_admin_token_0123456789")
        .env("STRIPE_API_KEY", "sk_test_hush")
        .env("RUST_LOG", "trace")
        .account("acme", "whsec_hush_acme");
    let router = setup.fixed_ports().serve().await;
    let mut signatures = Vec::new();
    for site in ["shop.example.com", "other.example.com"] {
        let event = Event::for_site(site).with("data.object.description", "hush_body");
        for body in [event.bytes(), b"\"hush_body\"", b"{\"id\": [\"hush_body\"]}"] {
            for secret in ["whsec_hush", "whsec_wrong"] {
                let time = now();
                router.sender().post_signed(Some(&sign_at(secret, time, body)), body).await;
                signatures.extend([v1(secret, time, body), v1("whsec_hush", time, body)]);
            }
        }
    }

    let mut printed = router.admin_get("/metrics").await.text;
    for args in [&["--help"][..], &["serve", "--help"], &["check"], &["send"], &["healthcheck"]] {
        printed += &router.run(args).await.succeeded().text();
    }
    let bad_url = router.setup().clone().env("NATS_URL", "nats://u:hush_nats@127.0.0.1:port");
    printed += &bad_url.run(&["serve"]).await.failed().text();
    router.terminate().await;
    printed += &router.process().output().await.text();

    for line in printed.lines() {
        assert!(!line.contains("hush"), "{line}");
        assert!(!signatures.iter().any(|signature| line.contains(signature)), "{line}");
    }
}
