//! `explain`, `send`, `healthcheck` and the help.

use serde_json::json;

use crate::support::*;

#[tokio::test]
async fn explain_takes_a_file_or_a_site_and_needs_only_the_routes() {
    let setup = Setup::new().without("STRIPE_WEBHOOK_SECRET");
    let setup = setup.file("event.json", Event::for_site("shop.example.com"));
    for args in [&["explain", "--json", "event.json"][..], &["explain", "--json", "--site", "shop.example.com"]] {
        assert_eq!(setup.run(args).await.succeeded().json()["subjects"], json!(["stripe.shop"]));
    }
}

#[tokio::test]
async fn explain_says_why_each_route_does_or_does_not_take_the_event() {
    let routes = "
stripe.shop: [shop.example.com]
stripe.live: {livemode: true}
stripe.refunds: {types: 'refund.*'}
stripe.tenants: {accounts: '*'}
";
    let event = Event::for_site("shop.example.com");
    let output = Setup::new().routes(routes).run_with_input(&["explain", "-"], event).await;
    let text = output.succeeded().stdout;
    for (subject, word) in [("shop", "site"), ("live", "mode"), ("refunds", "type"), ("tenants", "account")] {
        let subject = format!("stripe.{subject}");
        assert!(text.lines().any(|line| line.contains(&subject) && line.contains(word)), "{text}");
    }
}

#[tokio::test]
async fn explain_names_the_likely_slip_in_a_near_miss() {
    let setup = Setup::new().routes("stripe.a: [a.test, www.b.test, 'https://c.test']");
    for (tags, hint) in [
        (json!({"site": "https://a.test"}), "https://"),
        (json!({"site": "www.a.test"}), "www."),
        (json!({"site": "b.test"}), "www."),
        (json!({"site": "c.test"}), "https://"),
        (json!({"Site": "a.test"}), "case"),
    ] {
        let output = setup.run_with_input(&["explain", "-"], Event::tagged(tags)).await;
        // The values themselves are printed too, and must not count as the hint.
        let values = ["https://a.test", "www.a.test", "www.b.test", "https://c.test"];
        let text = values.iter().fold(output.succeeded().stdout, |text, value| text.replace(value, ""));
        assert!(text.contains(hint), "{hint} is not in:\n{text}");
    }
}

#[tokio::test]
async fn explain_fails_clearly_on_what_is_no_event() {
    let setup = Setup::new().file("notes.txt", "hello");
    for file in ["notes.txt", "missing.json"] {
        let output = setup.run(&["explain", file]).await.failed().says(&[file]);
        assert_eq!(output.stdout, "");
    }
}

#[tokio::test]
async fn explain_prints_no_control_character_from_an_event() {
    let event = Event::for_site("a\u{1b}[2J").with("type", "b\u{1b}[2J");
    let output = Setup::new().run_with_input(&["explain", "-"], event).await.succeeded();
    assert!(!output.text().contains('\u{1b}'), "{output:?}");
}

#[tokio::test]
async fn send_makes_a_new_event_each_time_and_finds_the_local_router() {
    let nats = Nats::start().await;
    let router = Router::with(&nats).fixed_ports().serve().await;
    for _ in 0..2 {
        let args = ["send", "--site", "shop.example.com", "--type", "charge.refunded"];
        router.run(&args).await.succeeded().says(&["stripe.shop"]);
    }
    let stored = nats.messages("stripe.shop").await;
    assert_eq!(stored.len(), 2);
    assert_eq!(stored[0].json()["type"], "charge.refunded");
}

#[tokio::test]
async fn send_posts_a_file_unchanged_or_with_the_site_given() {
    let nats = Nats::start().await;
    let tagged = Event::for_site("shop.example.com");
    let setup = Router::with(&nats).file("tagged.json", &tagged);
    let router = setup.file("bare.json", Event::untagged()).serve().await;
    let url = router.url("/webhook/stripe");

    router.run(&["send", "tagged.json", "--url", &url]).await.succeeded();
    router.run(&["send", "bare.json", "--url", &url, "--site", "shop.example.com"]).await.succeeded();

    let stored = nats.messages("stripe.shop").await;
    assert_eq!(stored[0].body, tagged.bytes());
    assert_eq!(stored[1].json()["data"]["object"]["amount"], 2000);
}

#[tokio::test]
async fn send_fails_unless_the_answer_is_200() {
    let router = Setup::new().fixed_ports().start(&["serve"]).await;
    let args = ["send", "--site", "shop.example.com"];
    let wrong = router.setup().clone().env("STRIPE_WEBHOOK_SECRET", "whsec_wrong");
    wrong.run(&args).await.failed().says(&["400", "invalid_signature"]);
    router.run(&args).await.failed().says(&["500", "publish_failed"]);
    router.kill();
    router.run(&args).await.failed().says(&[&router.addr().to_string()]);
}

#[tokio::test]
async fn send_does_not_take_a_redirect_for_success() {
    let login = Receiver::start().await;
    let location = login.url("/login");
    let front = Receiver::answering(move |_| Answer::status(302).header("Location", &location)).await;
    Setup::new().run(&["send", "--url", &front.url("/")]).await.failed().says(&["302"]);
    assert_eq!(login.count(), 0);
}

#[tokio::test]
async fn healthcheck_succeeds_only_while_the_router_is_healthy() {
    let mut nats = Nats::start().await;
    let router = Router::with(&nats).fixed_ports().serve().await;
    let proxy = Receiver::start().await;
    let setup = router.setup().clone().env("http_proxy", proxy.url("")).env("ALL_PROXY", proxy.url(""));
    setup.run(&["healthcheck"]).await.succeeded();

    nats.stop().await;
    router.wait_unhealthy().await;
    setup.run(&["healthcheck"]).await.failed().says(&["503"]);
    router.kill();
    setup.run(&["healthcheck"]).await.failed();
    assert_eq!(proxy.connections(), 0);
}

#[tokio::test]
async fn healthcheck_probes_the_admin_listener_where_there_is_no_public_one() {
    let nats = Nats::start().await;
    let router = Router::with(&nats).fixed_ports().destinations_dir().deliver().await;
    router.run(&["healthcheck"]).await.succeeded();
}

#[tokio::test]
async fn every_command_has_help_with_an_example_and_completions() {
    let commands =
        ["serve", "deliver", "dev", "check", "explain", "send", "healthcheck", "events", "trace", "replay", "backfill"];
    let setup = Setup::new();
    setup.run(&["--help"]).await.succeeded().says(&commands);
    for command in commands {
        setup.run(&[command, "--help"]).await.succeeded().says(&["Example"]);
    }
    for shell in ["bash", "zsh", "fish"] {
        setup.run(&["completions", shell]).await.succeeded().says(&commands);
    }
    setup.run(&["--version"]).await.succeeded().says(&[env!("CARGO_PKG_VERSION")]);
}
