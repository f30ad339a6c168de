//! routes.yml as people save it, and what `check` says about it.

use crate::support::*;

const PLAIN: &str = "stripe.shop:\n  - shop.example.com\nstripe.tickets:\n  - tickets.example.com\n";

fn utf16(text: &str, unit: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(unit).collect()
}

#[tokio::test]
async fn every_way_of_saving_the_same_routes_gives_the_same_routes() {
    let with_bom = format!("\u{feff}{}", PLAIN.replace('\n', "\r\n"));
    let texts = [
        with_bom.clone(),
        PLAIN.replace('\n', "\r"),
        PLAIN.replace('\n', "  # café\n\n"),
        PLAIN.replace('\n', " \t\n"),
        PLAIN.replace("  - ", "- "),
        PLAIN.replace("example.com", "Example.COM/"),
        PLAIN.trim_end().to_owned(),
        format!("---\n{PLAIN}...\n"),
        "stripe.shop: [shop.example.com,]\n'stripe.tickets': [\" tickets.example.com \"]".into(),
        "stripe.shop: shop.example.com\nstripe.tickets: {sites: tickets.example.com}".into(),
        r#"{"stripe.shop": ["shop.example.com"], "stripe.tickets": ["tickets.example.com"]}"#.into(),
    ];
    let mut files = texts.map(String::into_bytes).to_vec();
    files.extend([utf16(&with_bom, u16::to_le_bytes), utf16(&with_bom, u16::to_be_bytes)]);
    for file in files {
        let shown = String::from_utf8_lossy(&file).into_owned();
        let setup = Setup::new().routes(file);
        for name in ["shop", "tickets"] {
            let subjects = setup.explain(Event::for_site(&format!("{name}.example.com"))).await;
            assert_eq!(subjects, [format!("stripe.{name}")], "{shown:?}");
        }
    }
}

#[tokio::test]
async fn a_value_that_looks_like_a_number_or_a_boolean_is_the_text_that_was_written() {
    let values = ["1.10", "007", "1e3", "0x1F", "no", "true", "2024-01-02"];
    let setup = Setup::new().routes(format!("stripe.shop: [{}]", values.join(", ")));
    for value in values {
        assert_eq!(setup.explain(Event::for_site(value)).await, ["stripe.shop"], "{value}");
    }
    for value in ["1.1", "7", "1000", "31", "false"] {
        assert!(setup.explain(Event::for_site(value)).await.is_empty(), "{value}");
    }
}

#[tokio::test]
async fn livemode_no_means_test_mode() {
    let setup = Setup::new().routes("stripe.test: {livemode: no}\nstripe.live: {livemode: Yes}");
    for (live, subject) in [(false, "stripe.test"), (true, "stripe.live")] {
        assert_eq!(setup.explain(Event::untagged().with("livemode", live)).await, [subject]);
    }
}

#[tokio::test]
async fn check_names_the_line_and_the_cause_of_a_fault() {
    let faults: &[(&str, u32, &[&str])] = &[
        ("stripe.a: [x]\nstripe.a: [y]\n", 2, &["stripe.a"]),
        ("stripe.a:\n  sites: [x]\n  sites: [y]\n", 3, &["sites"]),
        ("stripe.a: [x.test]\nstripe.b:\n  - X.test/\n", 3, &["stripe.a"]),
        ("stripe.a:\n  sites: [x]\n  typs: [y]\n", 3, &["typs", "`types`"]),
        ("stripe.a:\n  site: [x]\n", 2, &["`sites`"]),
        ("stripe.a:\n  liveMode: true\n", 2, &["`livemode`"]),
        ("stripe.a:\n  livemode: maybe\n", 2, &["livemode"]),
        ("stripe.a:\n  types: [x]\n  follow: true\n", 1, &["follow"]),
        ("stripe.a: [x]\nstripe.*: [y]\n", 2, &["stripe.*"]),
        ("stripe.a: [x]\nstripe..b: [y]\n", 2, &["stripe..b"]),
        ("stripe.a: [x]\nstripe b: [y]\n", 2, &["stripe b"]),
        ("stripe.a:\n  - x\n    - y\n", 2, &["indent"]),
        ("stripe.a:\n\t- x\n", 2, &["tab"]),
        ("stripe.a:\n  - *.example.com\n", 2, &["quote"]),
        ("```yaml\nstripe.a: [x]\n```\n", 1, &["Markdown"]),
    ];
    for (text, line, words) in faults {
        let output = Setup::new().routes(text).run(&["check"]).await;
        assert!(!output.status.success(), "{text:?} passes");
        output.failed().says(&[&format!("routes.yml:{line}")]).says(words);
    }
}

#[tokio::test]
async fn a_file_without_routes_is_an_error() {
    for text in ["", "\n", "# stripe.shop: [a]\n", "{}", "---\n", "- shop.example.com\n"] {
        let output = Setup::new().routes(text).run(&["check"]).await;
        output.failed().says(&["routes.yml"]);
    }
}

#[tokio::test]
async fn routes_in_a_second_yaml_document_are_not_silently_lost() {
    let setup = Setup::new().routes("stripe.a: [x]\n---\nstripe.b: [y]\n");
    setup.run(&["check"]).await.failed().says(&["routes.yml", "document"]);
}

/// The limit is a million values, and a debug build takes over ten seconds of CPU to reach it.
async fn check_bomb(routes: String) -> Output {
    let setup = Setup::new().routes(routes);
    let process = setup.spawn(&["check"]);
    process.exited_within(std::time::Duration::from_secs(180)).await;
    process.output().await
}

#[tokio::test]
async fn aliases_cannot_blow_a_small_file_up() {
    let mut text = "a0: &a0 [x, x, x, x, x, x, x, x, x]\n".to_owned();
    for n in 1..12 {
        text += &format!("a{n}: &a{n} [{}]\n", vec![format!("*a{}", n - 1); 9].join(", "));
    }
    check_bomb(text).await.failed().says(&["routes.yml"]);
}

#[tokio::test]
async fn check_reports_every_fault_in_every_file_at_once() {
    let setup = Setup::new()
        .routes("stripe.a:\n  typs: [x]\nstripe.b:\n  livemode: 3\nstripe.>: [y]\n")
        .destination("shop", "subject: stripe.a\nurl: http://127.0.0.1/\nbaerer: x\n")
        .account("not a name", "whsec_tenant");
    let places = ["routes.yml:2", "routes.yml:4", "routes.yml:5", "shop.yml:3", "not a name"];
    setup.run(&["check"]).await.failed().says(&places);
    let report = setup.run(&["check", "--json"]).await.failed().json().to_string();
    assert!(report.contains("typs") && report.contains("baerer"), "{report}");
}

#[tokio::test]
async fn the_files_that_ship_pass_check_without_nats_or_a_signing_secret() {
    let setup = Setup::new()
        .without("STRIPE_WEBHOOK_SECRET")
        .routes(include_str!("../../routes.yml"))
        .destination("shop", include_str!("../../config.d/shop.yml.example"))
        .destination("demo", include_str!("../../examples/demo.d/demo.yml"))
        .env("SHOP_WEBHOOK_SECRET", "token");
    let output = setup.run(&["check"]).await.succeeded();
    assert!(!output.text().contains("warning"), "{output:?}");
}

#[tokio::test]
async fn a_file_with_countless_faults_shows_the_first_hundred() {
    let output = Setup::new().routes("stripe.shop: [a]\n".repeat(20_000)).run(&["check"]).await.failed();
    let text = output.says(&["routes.yml:2:", "routes.yml:101:", "19899 more"]).text();
    assert!(!text.contains("routes.yml:102:") && text.len() < 20_000, "{text}");
}

#[tokio::test]
async fn an_alias_bomb_is_named_as_one() {
    let bomb = format!("a: &a [{}]\nb: &b [{}]\nc: [{}]\n", "x, ".repeat(1000), "*a, ".repeat(100), "*b, ".repeat(100));
    let output = check_bomb(bomb).await.failed().says(&["aliases expand"]);
    assert!(!output.text().contains("quotes"), "{output:?}");
}
