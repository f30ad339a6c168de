//! Which `Stripe-Signature` headers pass.

use serde::Deserialize;

use crate::support::*;

#[derive(Deserialize)]
struct Vector {
    name: String,
    header: String,
    secret: String,
    body: String,
    now: i64,
    python: bool,
    node: bool,
}

const VECTOR_SECRET: &str = "whsec_test_secret";

fn vectors() -> Vec<Vector> {
    serde_json::from_str(include_str!("../data/signature-vectors.json")).unwrap()
}

impl Vector {
    /// The same header as if it had been made at `now`, since the program's clock cannot be set.
    fn header_at(&self, now: i64) -> String {
        let mut header = self.header.clone();
        for offset in [0, -1, -300, -301, 365 * 24 * 3600] {
            let (then, now) = (self.now + offset, now + offset);
            for key in [VECTOR_SECRET, "test_secret"] {
                let body = self.body.trim_end();
                let (old, new) = (v1(key, then, body), v1(key, now, body));
                header = header
                    .replace(&old, &new)
                    .replace(&old.to_uppercase(), &new.to_uppercase())
                    .replace(&old[..32], &new[..32]);
            }
            header = header.replace(&then.to_string(), &now.to_string());
        }
        header
    }
}

#[tokio::test]
async fn verdicts_are_those_on_which_stripes_sdks_agree() {
    let nats = Nats::start().await;
    let setup = Router::with(&nats).env("STRIPE_WEBHOOK_SECRET", VECTOR_SECRET);
    let router = setup.serve().await;
    // Two cases cannot arise here: HTTP trims a header's value, and the settings trim a secret.
    let cases = vectors().into_iter().filter(|vector| {
        vector.python == vector.node && vector.header == vector.header.trim() && vector.secret == VECTOR_SECRET
    });
    let mut tried = 0;
    for vector in cases {
        // The age limit is tested to the second, so the clock must not tick during the request.
        let response = eventually("a request falls within one second", async || {
            let start = now();
            let header = vector.header_at(start);
            let response = router.sender().post_signed(Some(&header), &vector.body).await;
            (now() == start).then_some(response)
        })
        .await;
        let passed = response.json()["error"] != "invalid_signature";
        assert_eq!(passed, vector.python, "{}: {response:?}", vector.name);
        tried += 1;
    }
    assert_eq!(tried, 26);
}

#[tokio::test]
async fn a_bad_signature_stores_nothing_and_the_log_says_which_way_it_is_bad() {
    let nats = Nats::start().await;
    let router = Router::with(&nats).serve().await;
    let event = Event::for_site("shop.example.com");
    let cases = [
        (None, "missing"),
        (Some(sign("whsec_another", &event)), "secret"),
        (Some(sign_at(SECRET, now() - 3600, &event)), "clock"),
    ];
    for (signature, cause) in cases {
        let sender = router.sender();
        let response = sender.post_signed(signature.as_deref(), &event).await;
        response.refused(400, "invalid_signature");
        router.wait_for_log(&["WARN", cause]).await;
    }
    assert_eq!(nats.count("stripe.>").await, 0);
    assert_eq!(router.run(&["events", "--parked", "--json"]).await.succeeded().stdout, "");
}

#[tokio::test]
async fn the_signature_is_checked_before_the_body_is_parsed() {
    let router = Setup::new().start(&["serve"]).await;
    let sender = router.sender().secret("whsec_another");
    sender.post("{").await.refused(400, "invalid_signature");
    router.post("{").await.refused(400, "invalid_event");
}

#[tokio::test]
async fn while_a_secret_is_rolled_the_old_and_the_new_both_pass() {
    let nats = Nats::start().await;
    let setup = Router::with(&nats).env("STRIPE_WEBHOOK_SECRET", " whsec_old, whsec_new ,\n");
    let router = setup.serve().await;
    let event = Event::for_site("shop.example.com");
    for secret in ["whsec_old", "whsec_new"] {
        let response = router.sender().secret(secret).post(&event).await;
        assert_eq!(response.subjects(), ["stripe.shop"]);
    }
    for secret in ["whsec_other", ""] {
        let response = router.sender().secret(secret).post(&event).await;
        response.refused(400, "invalid_signature");
    }
}
