//! `ROUTES_YAML` and `DESTINATIONS_YAML`, and a machine with no writable temporary folder.

use super::with_nats::with_nats;
use super::*;

fn without_files(setup: Setup) -> Setup {
    setup.remove("routes.yml");
    setup.env("ROUTES_YAML", ROUTES)
}

#[tokio::test]
async fn variables_alone_route_and_deliver_and_a_faulty_destination_disturbs_no_other() {
    let receiver = Receiver::start().await;
    let destinations = format!(
        "shop:\n  subject: stripe.shop\n  url: {}\n  bearer: ${{file:token}}\nbroken: {{subject: stripe.shop}}",
        receiver.url("/")
    );
    let router = without_files(with_nats()).file("token", "first").env("DESTINATIONS_YAML", destinations).serve().await;
    let event = deliver_one(&router, &receiver).await;
    assert_eq!(receiver.wait_for_event(event.id()).await.header("authorization"), Some("Bearer first"));
    let off = destination_that_is(router.setup(), "off").await;
    assert!(off["name"] == "broken" && off.to_string().contains("`url` is missing"), "{off}");

    // A file that a destination names still reloads, and SIGHUP loses nothing.
    router.sighup();
    router.setup().replace("token", "second");
    router.wait_for_log(&["destination changed"]).await;
    let event = deliver_one(&router, &receiver).await;
    assert_eq!(receiver.wait_for_event(event.id()).await.header("authorization"), Some("Bearer second"));
    assert_eq!(router.setup().explain(&event).await, ["stripe.shop"]);

    let deliverer = router.setup().clone().deliver().await;
    deliverer.wait_for_log(&["destination added", "shop"]).await;
}

#[tokio::test]
async fn the_text_may_be_indented_have_any_line_ends_or_be_json_on_one_line() {
    let routes = "\n    stripe.a: [a]\n    stripe.b:\n      - b\n";
    let destinations = "\n  a:\n    subject: stripe.a\n    url: http://a\n    bearer: x\n  b: {subject: stripe.b, url: 'http://b', bearer: x}\n";
    let json = json!({"a": {"subject": "stripe.a", "url": "http://a", "bearer": "x"}, "b": {"subject": "stripe.b", "url": "http://b", "bearer": "x"}});
    let cases = [
        (routes.to_owned(), destinations.to_owned()),
        (routes.replace('\n', "\r\n"), format!("\u{feff}{}", destinations.replace('\n', "\r\n"))),
        (json!({"stripe.a": ["a"], "stripe.b": ["b"]}).to_string(), json.to_string()),
    ];
    for (routes, destinations) in cases {
        let setup = Setup::new().env("ROUTES_YAML", routes).env("DESTINATIONS_YAML", destinations);
        let report = setup.run(&["check", "--json"]).await.succeeded().json();
        assert_eq!(
            [&report["routes"], &report["destinations"], &report["warnings"]],
            [&json!(2), &json!(2), &json!([])]
        );
    }
}

#[tokio::test]
async fn a_fault_is_reported_with_its_variable_and_line_and_no_secret() {
    let cases = [
        ("ROUTES_YAML", "stripe.a: [a]\nstripe.b: {sitse: b}", "ROUTES_YAML:2"),
        ("DESTINATIONS_YAML", "a:\n  subject: stripe.shop\n  url: hush", "DESTINATIONS_YAML (a):3"),
        ("DESTINATIONS_YAML", "a: {bearer: hush}\na: {}", "DESTINATIONS_YAML:2"),
        ("DESTINATIONS_YAML", "a: {bearer:hush}", "`bearer` needs a colon and a space"),
        ("DESTINATIONS_YAML", "- hush", "a map from each destination's name"),
        ("DESTINATIONS_YAML", "subject: stripe.shop\nurl: http://hush", "a map from each destination's name"),
        ("DESTINATIONS_YAML", "a/b: {bearer: hush}", "DESTINATIONS_YAML:1"),
    ];
    for (name, text, place) in cases {
        let output = Setup::new().env(name, text).run(&["check"]).await.failed().says(&[place]);
        assert!(!output.text().contains("hush"), "{output:?}");
    }
    Setup::new().env("DESTINATIONS_YAML", "a: [").run(&["serve"]).await.failed().says(&["DESTINATIONS_YAML"]);
}

#[tokio::test]
async fn a_variable_and_its_file_exclude_each_other_unless_one_is_a_flag() {
    let setup = Setup::new().env("ROUTES_YAML", "stripe.a: [a]\nstripe.b: [b]");
    assert_eq!(setup.run(&["check", "--json", "--routes-file", "routes.yml"]).await.succeeded().json()["routes"], 1);
    setup.env("ROUTES_FILE", "routes.yml").run(&["serve"]).await.failed().says(&["ROUTES_FILE", "ROUTES_YAML"]);
    let both = Setup::new().destinations_dir().env("DESTINATIONS_YAML", "{}");
    both.run(&["serve"]).await.failed().says(&["DESTINATIONS_DIR", "DESTINATIONS_YAML"]);
}

#[tokio::test]
async fn backfill_works_with_no_writable_temporary_folder() {
    let (nats, api) = (Nats::start().await, StripeApi::start().await);
    let missed: Vec<Event> = (0..150).map(|_| event()).collect();
    api.platform().list(&missed);
    api.serving(Router::with(&nats))
        .env("TMPDIR", "no-such-folder")
        .run(&["backfill", "--since", "1d"])
        .await
        .succeeded();
    assert_eq!(nats.ids("stripe.shop").await, missed.iter().map(Event::id).collect::<Vec<_>>());
}
