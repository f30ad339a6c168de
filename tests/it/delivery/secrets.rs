//! No secret in a log, an error or a printed URL. Every secret here holds `HUSH`.

use super::*;
use crate::support::Authority;

#[tokio::test]
async fn no_failure_shows_a_secret_in_logs_commands_metrics_or_stores() {
    let nats = Nats::start().await;
    let echo = |request: &Received| {
        let page = format!("{} {:?}", request.path, Vec::from_iter(request.headers.iter()));
        Answer::status(302).header("Location", "/login?token=HUSH").body(format!("expected whsec_HUSH, got {page}"))
    };
    let (echoing, hanging) = (Receiver::answering(echo).await, Receiver::answering(|_| Answer::hang()).await);
    let (untrusted, mut absent) = (Receiver::start_tls(&Authority::new()).await, Receiver::start().await);
    absent.stop().await;
    let mut setup = Router::with(&nats).env("RUST_LOG", "trace").env("TOKEN", "HUSH-variable");
    let keys = "format: stripe\nsigning_secret: whsec_HUSH\nheaders: {X-Key: HUSH-header}\ntimeout: 300ms\n\
                retry: {first: 50ms, give_up_after: 500ms}";
    for (name, receiver) in [("echo", &echoing), ("hang", &hanging), ("tls", &untrusted), ("absent", &absent)] {
        let url = receiver.url("/HUSH-path?key=HUSH-query");
        setup = setup.destination(name, file_for(&url, &format!("{keys}\nbearer: ${{TOKEN}}")));
        setup = setup.destination(&format!("{name}-basic"), file_for(&url.replace("://", "://HUSH:HUSH@"), keys));
    }
    let router = setup.serve().await;
    let id = post(&router).await;
    dead_letters(&nats, &router, 8).await;
    statuses_stored(&nats, 8).await;

    let mut shown = vec![router.process().stderr(), router.admin_get("/metrics").await.text];
    for args in [&["trace", &id][..], &["trace", &id, "--json"], &["events", "--dead"], &["check"]] {
        shown.push(router.run(args).await.succeeded().text());
    }
    for stored in nats.messages("stripe-router._internal.>").await {
        shown.push(format!("{:?} {}", stored.headers, String::from_utf8_lossy(&stored.body)));
    }
    assert!(shown.iter().any(|text| text.contains("expected [hidden], got [hidden]")));
    for line in shown.iter().flat_map(|text| text.lines()) {
        assert!(!line.contains("HUSH") && !line.replace("v1=[hidden]", "").contains("v1="), "{line}");
    }
}

#[tokio::test]
async fn no_fault_in_a_file_shows_a_secret() {
    let mistakes = [
        "bearer: \"HUSH",
        "bearer: HUSH: x",
        "bearer:HUSH",
        "bearer HUSH: x",
        "bearer: [HUSH]",
        "bearer: *HUSH",
        "bearer: !HUSH x\nformat: x",
        "bearer: ${HUSH-x}",
        "bearer: HUSH\nbearer: HUSH",
        "bearer: \"HUSH\\n2\"",
        "bearer: ${BROKEN}",
        "headers: {Authorization:Bearer HUSH}",
        "headers: {X-Key:HUSH, X-Key:HUSH}",
        "headers: {X-Key HUSH}",
        "headers: HUSH",
        "format: HUSH",
        "timeout: HUSH",
        "signing_secret: whsec_HUSH",
    ];
    let mut setup = Setup::new().env("BROKEN", "HUSH\nHUSH").destination("url", file_for("htp://a:HUSH@b/HUSH", ""));
    for (index, line) in mistakes.iter().enumerate() {
        setup = setup.destination(&format!("d{index}"), file_for("https://shop.example.com/HUSH", line));
    }
    let output = setup.run(&["check"]).await.failed();
    for (index, line) in mistakes.iter().enumerate() {
        assert!(output.stderr.contains(&format!("d{index}.yml")), "{line} is accepted");
    }
    assert!(!output.text().contains("HUSH"), "{}", output.text());
}
