//! The router's clock is changed under it.

use super::*;
use crate::support::libfaketime;

#[tokio::test]
#[ignore = "needs libfaketime: run `make test-all`"]
async fn retries_go_on_when_the_clock_is_set_back_or_forward_and_after_a_restart() {
    let (nats, receiver) = (Nats::start().await, failing().await);
    let router = Router::with(&nats).serve().await;
    let keys = "format: stripe\nsigning_secret: whsec_shop\nretry: {first: 200ms, max: 200ms}";
    let setup = Router::with(&nats).destination("shop", file(&receiver, keys)).file("offset", "+0");
    let setup = setup.env("LD_PRELOAD", libfaketime()).env("FAKETIME_DONT_FAKE_MONOTONIC", "1");
    let offset_file = setup.path("offset");
    let mut deliver = setup.env("FAKETIME_TIMESTAMP_FILE", offset_file).env("FAKETIME_NO_CACHE", "1").deliver().await;
    let id = post(&router).await;
    receiver.wait_for(2).await;
    for (offset, restart) in [(-600, false), (4 * 86_400, false), (-600, true), (4 * 86_400, true)] {
        deliver.setup().replace("offset", format!("{offset:+}"));
        if restart {
            deliver.terminate().await;
            deliver.restart().await;
        }
        let requests = receiver.wait_for(receiver.count() + 4).await;
        // Signatures are dated by the local clock, which shows that it did change.
        let skew = signed_at(requests.last().unwrap(), "whsec_shop") - crate::support::now();
        assert!((skew - offset).abs() < 60, "the clock is {skew} s off, not {offset}");
    }
    listed(router.setup(), "shop", "failing", 1).await;
    receiver.answer(|_| Answer::ok());
    deliver.wait_for_log(&[&id, "delivered"]).await;
    assert_eq!(nats.count(DEAD).await, 0);
}
