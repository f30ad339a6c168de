//! `check` on destinations.

use super::*;

const URL: &str = "https://shop.example.com/hook";

#[tokio::test]
async fn the_shipped_example_is_valid_with_every_key_in_use() {
    let example = include_str!("../../../config.d/shop.yml.example");
    let keys = [
        "format",
        "signing_secret",
        "headers",
        "ca_file",
        "timeout",
        "concurrency",
        "rate",
        "keep_reply",
        "start",
        "retry",
    ];
    let full = keys.iter().fold(example.to_owned(), |text, key| text.replace(&format!("# {key}:"), &format!("{key}:")));
    let authority = crate::support::Authority::new();
    let setup = Setup::new().env("SHOP_WEBHOOK_SECRET", "a").env("SHOP_SIGNING_SECRET", "b");
    let setup = setup.file("config.d/rootCA.pem", std::fs::read(authority.ca_file()).unwrap());
    let setup = setup.without("STRIPE_WEBHOOK_SECRET").destination("shop", example).destination("full", full);
    let report = setup.run(&["check", "--json"]).await.succeeded().json();
    assert_eq!(report["destinations"], 2);
    assert_eq!(report["warnings"], serde_json::json!([]));
}

#[tokio::test]
async fn every_fault_is_reported_with_its_file_and_line() {
    let faults = [
        ("barer: x", "bearer"),
        ("bearer: ${UNSET}", "UNSET"),
        ("bearer: ${UNSET:-default}", "${NAME}"),
        ("bearer:", "no value"),
        ("url: https://again.example.com", "url"),
        ("format: xml", "envelope or stripe"),
        ("format: stripe", "signing_secret"),
        ("signing_secret: x", "format: stripe"),
        ("headers: {Stripe-Router-Account: x}", "sets the header"),
        ("headers: {X-Team: \"a\\r\\nb: c\"}", "line break"),
        ("ca_file: missing.pem", "cannot read"),
        ("ca_file: ../routes.yml", "no PEM certificate"),
        ("timeout: 15", "unit"),
        ("concurrency: 0", "from 1"),
        ("rate: 20", "20/s"),
        ("rate: 0/s", "from 1"),
        ("rate: 1/fortnight", "20/s"),
        ("keep_reply: never", "true or false"),
        ("bearer: ${file:missing}", "cannot read"),
        ("bearer: ${file:../config.d}", "not an ordinary file"),
        ("bearer: ${file:empty}", "is empty"),
        ("bearer: ${file:huge}", "64 KiB"),
        ("signing_secret: [${NEW}, ${OLD}]", "needs quotes"),
        ("signing_secret: []\nformat: stripe", "1 to 16"),
        ("signing_secret: [a, '']\nformat: stripe", "no value"),
        ("signing_secret: x\nformat: cloudevents", "format: stripe"),
        ("start: latest", "all or new"),
        ("retry: {first: 1h, max: 1m}", "longer than"),
        ("retry: {give_up: 1d}", "give_up_after"),
    ];
    let mut setup = Setup::new().file("config.d/empty", " \r\n").file("config.d/huge", "x".repeat(65 << 10));
    for (index, (line, _)) in faults.iter().enumerate() {
        setup = setup.destination(&format!("d{index}"), file_for(URL, line));
    }
    let output = setup.run(&["check"]).await.failed();
    for (index, (line, cause)) in faults.iter().enumerate() {
        let place = format!("d{index}.yml:3");
        let reported = output.stderr.lines().any(|fault| fault.contains(&place) && fault.contains(cause));
        assert!(reported, "{line}: no {place} with {cause:?} in\n{}", output.stderr);
    }
}

#[tokio::test]
async fn a_file_needs_one_literal_subject_an_http_url_and_a_name_of_its_own() {
    let setup = Setup::new()
        .destination("bare", "bearer: x\n")
        .destination("wild", format!("subject: stripe.>\nurl: {URL}\n"))
        .destination("ftp", file_for("ftp://shop.example.com", ""))
        .destination("holder", file_for("https://shop.example.com/{site}", ""))
        .destination("twice", file_for(URL, ""))
        .file("config.d/twice.yaml", file_for(URL, ""));
    let causes = ["`subject` is missing", "`url` is missing", "wild.yml:1", "ftp.yml:2", "holder.yml:2", "same name"];
    setup.run(&["check"]).await.failed().says(&causes);
}

#[tokio::test]
async fn a_subject_that_no_route_feeds_is_a_warning() {
    let setup = Setup::new().destination("shop", format!("subject: stripe.shpo\nurl: {URL}\nbearer: x\n"));
    setup.run(&["check"]).await.succeeded().says(&["warning", "shop.yml:1", "no route feeds the subject stripe.shpo"]);
}

#[tokio::test]
async fn a_signing_secret_that_would_be_taken_literally_is_a_warning_that_names_the_right_form() {
    let cases = [
        ("'whsec_HUSH{account}'", "sign_as_account: true"),
        ("whsec_HUSH,whsec_b", "[new, old]"),
        ("whsec_HUSH whsec_b", "[new, old]"),
        ("${file:two-lines}", "[new, old]"),
    ];
    for (secret, advice) in cases {
        let setup = Setup::new().file("config.d/two-lines", "whsec_HUSH\nwhsec_b\n");
        let setup = setup.destination("shop", file_for(URL, &format!("signing_secret: {secret}\nformat: stripe")));
        let output = setup.run(&["check"]).await.succeeded().says(&["warning", "shop.yml:3", advice]);
        assert!(!output.text().contains("HUSH"), "{output:?}");
    }
}

#[tokio::test]
async fn a_stripe_destination_that_several_accounts_feed_needs_the_account_in_its_url() {
    let cases = [
        ("['*']", URL, false),
        ("[default, acme]", URL, false),
        ("['*']", "https://shop.example.com/#{account}", false),
        ("['*']", "https://shop.example.com/{account}", true),
        ("[acme]", URL, true),
    ];
    for (accounts, url, valid) in cases {
        let setup = Setup::new().routes(format!("stripe.shop:\n  accounts: {accounts}\n"));
        let output =
            setup.destination("shop", file_for(url, "format: stripe\nsigning_secret: x")).run(&["check"]).await;
        match valid {
            true => output.succeeded(),
            false => output.failed().says(&["shop.yml", "needs {account}"]),
        };
    }
}
