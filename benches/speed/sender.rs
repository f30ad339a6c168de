//! Posts sign-ups as Stripe would: each event at its own time, or a great many at full speed.

use std::cell::Cell;
use std::collections::HashMap;
use std::net::SocketAddr;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Result, ensure};
use futures_util::future::try_join_all;
use tokio::time::{sleep, sleep_until};

use crate::client::Client;
use crate::signup::{EventId, STEPS, Tags, Templates};
use crate::source::signature;
use crate::stories::SECRET;

pub const WEBHOOK: &str = "/webhook/stripe";

/// Between the events of a sign-up. A handler that is quicker than this never has two of them at once.
pub const STEP_GAP: Duration = Duration::from_millis(150);
/// Stripe's own retries back off over three days. These do so over a minute.
pub const FIRST_RETRY: Duration = Duration::from_secs(4);
const RETRIES: u32 = 4;
const CONNECTIONS: usize = 64;

/// Sign-ups of one customer each, as they happen.
pub struct Timetable {
    pub signups: usize,
    pub tags: Tags,
    /// From the start of one sign-up to that of the next.
    pub gap: Duration,
    /// Each event is sent up to this long after it happened.
    pub lateness: Duration,
    pub seed: u64,
}

impl Timetable {
    /// Sends every event until it gets 200, and returns when each was first sent.
    pub async fn play(&self, addr: SocketAddr) -> Result<HashMap<EventId, Instant>> {
        let templates = Templates::new(self.tags);
        let started = Instant::now();
        let started_at = SystemTime::UNIX_EPOCH.elapsed()?;
        let send = async |id: EventId| {
            let mut dice = dice(self.seed, id);
            let happened = self.gap * id.signup as u32 + STEP_GAP * id.step as u32;
            sleep_until((started + happened + self.lateness.mul_f64(dice.f64())).into()).await;
            let body = templates.body(id, id.signup, (started_at + happened).as_secs());
            let sent = Instant::now();
            post_with_retries(addr, &body, &mut dice).await?;
            anyhow::Ok((id, sent))
        };
        let ids = (0..self.signups).flat_map(|signup| (0..STEPS).map(move |step| EventId { signup, step }));
        Ok(try_join_all(ids.map(send)).await?.into_iter().collect())
    }
}

/// The same numbers for an event whoever is measured, and in whatever order the events come.
pub fn dice(seed: u64, id: EventId) -> fastrand::Rng {
    fastrand::Rng::with_seed((seed << 32) + (id.signup * STEPS + id.step) as u64).fork()
}

async fn post_with_retries(addr: SocketAddr, body: &str, dice: &mut fastrand::Rng) -> Result<()> {
    let post = async || Client::connect(addr).await?.send(&request(WEBHOOK, body)?).await;
    for retry in 0..RETRIES {
        if post().await.is_ok() {
            return Ok(());
        }
        sleep((FIRST_RETRY * 2_u32.pow(retry)).mul_f64(0.75 + dice.f64() / 2.0)).await;
    }
    post().await
}

/// Sign-ups at full speed. Each connection sends the events of one, and then takes the next.
#[derive(Clone, Copy)]
pub struct Flood {
    pub signups: usize,
    /// They take turns to sign up, each time for another subscription.
    pub customers: usize,
    /// Whether a sign-up's events are sent in a random order.
    pub shuffled: bool,
    pub tags: Tags,
}

impl Flood {
    pub fn events(self) -> usize {
        self.signups * STEPS
    }

    pub fn customer(self, id: EventId) -> usize {
        id.signup % self.customers
    }

    /// Its place among its customer's events.
    pub fn rank(self, id: EventId) -> usize {
        id.signup / self.customers * STEPS + id.step
    }

    /// Fails unless every answer is 200.
    pub async fn send(self, addr: SocketAddr, path: &str) -> Result<()> {
        ensure!(self.customers >= CONNECTIONS, "a customer's sign-ups would overlap");
        let templates = Templates::new(self.tags);
        // Each of a customer's events has a second of its own, so that only one order is right.
        let span = self.rank(EventId { signup: self.signups, step: STEPS }) as u64;
        let first_created = SystemTime::UNIX_EPOCH.elapsed()?.as_secs() - span;
        let next = Cell::new(0);
        let connection = async |_| {
            let mut client = Client::connect(addr).await?;
            while next.get() < self.signups {
                let signup = next.replace(next.get() + 1);
                let mut ids: [EventId; STEPS] = std::array::from_fn(|step| EventId { signup, step });
                if self.shuffled {
                    dice(0, ids[0]).shuffle(&mut ids);
                }
                for id in ids {
                    let body = templates.body(id, self.customer(id), first_created + self.rank(id) as u64);
                    client.send(&request(path, &body)?).await?;
                }
            }
            anyhow::Ok(())
        };
        try_join_all((0..CONNECTIONS).map(connection)).await?;
        Ok(())
    }
}

fn request(path: &str, body: &str) -> Result<Vec<u8>> {
    let signature = signature(SECRET, SystemTime::UNIX_EPOCH.elapsed()?.as_secs(), body.as_bytes());
    let length = body.len();
    let request = format!(
        "POST {path} HTTP/1.1\r\nHost: localhost\r\nContent-Type: application/json\r\n\
         Content-Length: {length}\r\nStripe-Signature: {signature}\r\n\r\n{body}"
    );
    Ok(request.into_bytes())
}
