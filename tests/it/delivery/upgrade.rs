//! What the releases knew of deliveries becomes delivery records.

use super::*;

#[tokio::test]
#[ignore = "needs the released binaries: run `make test-upgrade`"]
async fn every_outcome_that_a_release_stored_is_told_the_same_and_pending_events_go_on() {
    for release in ["RELEASE_1", "RELEASE_2"] {
        let nats = Nats::start().await;
        let [flaky, waiting, ahead, plain] = [(); 4].map(|()| event());
        let refused = [flaky.id().to_owned(), waiting.id().to_owned()];
        let shop = Receiver::answering(move |request| {
            let is_first = request.header("Stripe-Router-Attempt") == Some("1");
            let fails = request.id() == refused[1] || request.id() == refused[0] && is_first;
            if fails { Answer::status(500).body("SAID") } else { Answer::ok() }
        })
        .await;
        let once = failing().await;
        let setup = Router::with(&nats).destination("shop", file(&shop, "retry: {first: 2s, max: 2s}"));
        let setup = setup.destination("once", file(&once, ONCE));
        let old = setup.clone().program(std::env::var(release).unwrap()).serve().await;
        for event in [&plain, &flaky, &waiting, &ahead] {
            old.post(event).await;
        }
        dead_letters(&nats, &old, 4).await;
        once.answer(|_| Answer::ok());
        statuses_stored(&nats, 2).await;
        replay(&old, &["--dead", "--id", plain.id()]).await;
        traced(&old, plain.id(), "once", |delivery| delivery["state"] == "delivered").await;
        traced(&old, flaky.id(), "shop", |delivery| delivery["state"] == "delivered").await;
        position_stored(&nats, 2).await;
        if release == "RELEASE_2" {
            old.run(&["discard", "--dead", "--id", flaky.id(), "--yes"]).await.succeeded();
            traced(&old, ahead.id(), "shop", |delivery| delivery["state"] == "delivered").await;
        }
        old.terminate().await;
        let attempts = shop.ids().iter().filter(|id| *id == waiting.id()).count();

        let new = setup.serve().await;
        new.wait_for_nth_log(2, &["its earlier deliveries have their records"]).await;
        let state = async |event: &Event, destination| traced(&new, event.id(), destination, |_| true).await;
        assert_eq!(state(&plain, "shop").await["state"], "delivered");
        assert_eq!(state(&plain, "once").await["state"], "delivered");
        assert_eq!(state(&waiting, "once").await["state"], "dead");
        let retried = state(&flaky, "shop").await;
        assert!(retried["state"] == "delivered" && retried["attempts"] == 2, "{retried}");
        if release == "RELEASE_2" {
            assert_eq!(state(&flaky, "once").await["state"], "discarded");
            assert_eq!(state(&ahead, "shop").await["state"], "delivered");
            assert_eq!(retried["last_reply"], "SAID");
        }
        shop.answer(|_| Answer::ok());
        drained(&nats, STREAM, 2).await;
        let last = shop.requests().pop().unwrap();
        assert_eq!(last.id(), waiting.id());
        assert!(last.header("Stripe-Router-Attempt").unwrap().parse::<usize>().unwrap() > attempts);
        assert_eq!(shop.ids().iter().filter(|id| *id == ahead.id()).count(), 1);
    }
}
