//! Whole purchases of two sites that share a customer, in seeded random orders. `SEED` picks other orders.

use futures_util::future::join_all;

use super::stories::{Shape, Story};
use super::*;

struct Play {
    rng: fastrand::Rng,
    /// For the sites a and b.
    stories: [Vec<Story>; 2],
}

impl Play {
    fn new(salt: u64, rounds: usize) -> Self {
        let seed = std::env::var("SEED").map_or(1, |seed| seed.parse().unwrap());
        println!("SEED={seed}");
        let stories = ["a.example", "b.example"].map(|site| {
            let shapes = [Shape::Before2025, Shape::Current].into_iter().cycle().take(2 * rounds);
            shapes.flat_map(|shape| [Story::payment(site, shape), Story::subscription(site, shape)]).collect()
        });
        Self { rng: fastrand::Rng::with_seed(seed ^ (salt << 32)), stories }
    }

    /// Every event, and one in ten a second time.
    fn shuffled(&mut self) -> Vec<Event> {
        let all = self.stories.iter().flatten().flat_map(|story| story.linked.iter().chain(&story.stray));
        let mut events: Vec<Event> =
            all.flat_map(|event| vec![event.clone(); 1 + usize::from(self.rng.u8(..10) == 0)]).collect();
        self.rng.shuffle(&mut events);
        events
    }

    async fn check(&self, nats: &Nats, router: &Router) {
        settled(nats).await;
        for (subject, stories) in ["stripe.a", "stripe.b"].into_iter().zip(&self.stories) {
            let expected: Vec<&Event> = stories.iter().flat_map(|story| &story.linked).collect();
            let stored = nats.messages(subject).await;
            let mut ids: Vec<String> = stored.iter().map(Stored::id).collect();
            ids.sort();
            assert_eq!(ids, ids_of(expected.iter().copied()), "{subject}");
            assert!(stored.iter().all(|message| expected.iter().any(|event| event.bytes() == message.body)));
        }
        let rows = router.run(&["events", "--parked", "--json"]).await.succeeded().json_lines();
        let mut parked: Vec<&str> = rows.iter().map(|row| row["id"].as_str().unwrap()).collect();
        parked.sort();
        assert_eq!(parked, ids_of(self.stories.iter().flatten().flat_map(|story| &story.stray)));
    }
}

#[tokio::test]
async fn every_linked_event_reaches_its_own_site_once_in_any_order() {
    let nats = Nats::start().await;
    let router = following(&nats).await;
    let mut play = Play::new(1, 4);
    for event in play.shuffled() {
        assert_eq!(router.post(&event).await.status, 200);
    }
    play.check(&nats, &router).await;
}

/// One purchase at a time, all of its events at once, so that the routers race for the same objects.
async fn race(play: &mut Play, routers: &[Router; 2]) {
    let senders = routers.each_ref().map(Router::sender);
    for story in play.stories.iter().flatten() {
        let mut events: Vec<&Event> = story.linked.iter().chain(&story.stray).chain(&story.linked[..3]).collect();
        play.rng.shuffle(&mut events);
        let posts = events.into_iter().zip(senders.iter().cycle()).map(async |(event, sender)| {
            eventually("Stripe's retry gets 200", async || sender.post(event).await.status == 200).await;
        });
        join_all(posts).await;
    }
}

#[tokio::test]
async fn two_routers_that_each_get_half_at_the_same_moment_miss_nothing() {
    let nats = Nats::start().await;
    let routers = [following(&nats).await, following(&nats).await];
    let mut play = Play::new(2, 3);
    race(&mut play, &routers).await;
    play.check(&nats, &routers[0]).await;
}

#[tokio::test]
async fn killing_the_router_at_any_point_loses_and_doubles_nothing() {
    let nats = Nats::start().await;
    let mut router = following(&nats).await;
    let mut play = Play::new(3, 1);
    let mut unanswered = Vec::new();
    let mut interrupted = 0;
    for batch in play.shuffled().chunks(16) {
        unanswered.extend_from_slice(batch);
        let (sender, survivors) = (router.sender(), play.rng.usize(1..8));
        let answered = std::cell::Cell::new(0);
        let posts = unanswered.drain(..).map(async |event| {
            let stored = sender.try_post(&event).await.is_ok_and(|answer| answer.status == 200);
            answered.set(answered.get() + 1);
            if answered.get() == survivors {
                router.kill();
            }
            (!stored).then_some(event)
        });
        unanswered = join_all(posts.collect::<Vec<_>>()).await.into_iter().flatten().collect();
        interrupted += unanswered.len();
        router.restart().await;
        router.wait_healthy().await;
    }
    for event in unanswered {
        assert_eq!(router.post(&event).await.status, 200);
    }
    assert!(interrupted > 0, "no kill cut a request short");
    play.check(&nats, &router).await;
}

#[tokio::test]
async fn what_was_learnt_and_what_waits_outlive_a_restart_of_router_and_nats() {
    let mut nats = Nats::start().await;
    let mut router = following(&nats).await;
    let mut play = Play::new(4, 1);
    let events = play.shuffled();
    for half in events.chunks(events.len().div_ceil(2)) {
        nats.restart().await;
        router.restart().await;
        router.wait_healthy().await;
        for event in half {
            assert_eq!(router.post(event).await.status, 200);
        }
    }
    play.check(&nats, &router).await;
}
