//! A sender like Stripe: it tries each event until it gets 200, while later ones go ahead, and sends some twice.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Semaphore;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use super::journal::Journal;
use super::traffic::{STORY, Traffic, secret_of};
use crate::support::Sender;

const CONNECTIONS: usize = 32;
/// Events that still lack their 200. Past this, new ones wait.
const OUTSTANDING: usize = 256;

pub struct Stripe {
    stop: CancellationToken,
    task: AbortOnDropHandle<()>,
}

struct Outbox {
    traffic: Traffic,
    journal: Journal,
    routers: Vec<Sender>,
    connections: Semaphore,
}

impl Stripe {
    /// Sends in bursts with `pause` between them, each request to any of `routers`.
    pub fn start(traffic: Traffic, journal: Journal, routers: Vec<Sender>, pause: Duration) -> Self {
        let stop = CancellationToken::new();
        let outbox = Arc::new(Outbox { traffic, journal, routers, connections: Semaphore::new(CONNECTIONS) });
        Self { task: AbortOnDropHandle::new(tokio::spawn(outbox.run(pause, stop.clone()))), stop }
    }

    /// No new story begins. Retries go on.
    pub fn wind_down(&self) {
        self.stop.cancel();
    }

    pub fn is_done(&self) -> bool {
        self.task.is_finished()
    }
}

impl Outbox {
    async fn run(self: Arc<Self>, pause: Duration, stop: CancellationToken) {
        let mut sending = JoinSet::new();
        while !stop.is_cancelled() {
            for _ in 0..2 * STORY {
                let (n, body) = self.journal.books().issue();
                sending.spawn(self.clone().send(n, body));
            }
            while sending.len() > OUTSTANDING {
                sending.join_next().await;
            }
            if !pause.is_zero() {
                tokio::time::sleep(pause).await;
            }
        }
        sending.join_all().await;
    }

    async fn send(self: Arc<Self>, n: usize, body: String) {
        let mut dice = self.traffic.dice(2, n);
        let twice = dice.u8(..20) == 0;
        self.send_until_accepted(n, &body, &mut dice).await;
        self.journal.books().accepted += 1;
        if twice {
            self.send_until_accepted(n, &body, &mut dice).await;
        }
    }

    async fn send_until_accepted(&self, n: usize, body: &str, dice: &mut fastrand::Rng) {
        let mut longest_pause = 50;
        loop {
            let connection = self.connections.acquire().await;
            let router = self.routers[dice.usize(..self.routers.len())].clone();
            let sender =
                self.traffic.tenant(n).iter().fold(router, |router, name| router.account(name, &secret_of(name)));
            let answer = sender.try_post(body).await;
            drop(connection);
            match answer.map(|answer| answer.status) {
                Ok(200) => return,
                Ok(429 | 500 | 503) | Err(_) => self.journal.books().refused += 1,
                Ok(status) => return self.journal.books().wrongs.push(format!("evt_n{n} was answered {status}")),
            }
            tokio::time::sleep(Duration::from_millis(dice.u64(..longest_pause))).await;
            longest_pause = (2 * longest_pause).min(1600);
        }
    }
}
