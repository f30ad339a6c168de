//! What became of each event, as the sender, the destinations and the audit saw it.

use std::sync::{Arc, Mutex, MutexGuard};

use super::traffic::{PLACES, Traffic, number_in};

#[derive(Clone)]
pub struct Journal(Arc<Mutex<Books>>);

pub struct Books {
    traffic: Traffic,
    /// By event number, for every event sent so far.
    pub events: Vec<[Fate; PLACES.len()]>,
    /// Events answered 200.
    pub accepted: usize,
    /// Requests that got another answer, or none.
    pub refused: usize,
    /// Deliveries that a destination failed.
    pub failed: usize,
    /// What must never happen, whatever the fault.
    pub wrongs: Vec<String>,
}

/// One event at one place.
#[derive(Clone, Copy, Default)]
pub struct Fate {
    pub belongs: bool,
    pub stored: u16,
    pub delivered: u16,
    pub dead: bool,
}

impl Journal {
    pub fn new(traffic: Traffic) -> Self {
        let books = Books { traffic, events: Vec::new(), accepted: 0, refused: 0, failed: 0, wrongs: Vec::new() };
        Self(Arc::new(Mutex::new(books)))
    }

    pub fn books(&self) -> MutexGuard<'_, Books> {
        self.0.lock().unwrap()
    }
}

impl Books {
    /// The number and body of the next event to send.
    pub fn issue(&mut self) -> (usize, String) {
        let n = self.events.len();
        let planned = self.traffic.event(n);
        self.events
            .push(std::array::from_fn(|place| Fate { belongs: planned.places.contains(&place), ..Fate::default() }));
        (n, planned.body)
    }

    /// It is a wrong if an event is delivered as another account's.
    pub fn check_account(&mut self, body: &[u8], account: Option<&str>) {
        let expected = |n| self.traffic.tenant(n).unwrap_or("default".into());
        if let Some(n) = number_in(body).filter(|n| account != Some(&expected(*n))) {
            self.wrongs.push(format!("evt_n{n} is delivered as {account:?}"));
        }
    }

    /// The entry for a body that was `seen` at a place. It is a wrong if the body does not hold Stripe's bytes,
    /// or does not belong there.
    pub fn sighting(&mut self, seen: &str, place: &str, body: &[u8]) -> Option<&mut Fate> {
        let sent = number_in(body).filter(|n| *n < self.events.len());
        let wrong = match (sent, PLACES.iter().position(|name| *name == place)) {
            (None, _) => "an event that was never sent is".to_owned(),
            (Some(n), _) if memchr::memmem::find(body, self.traffic.event(n).body.as_bytes()).is_none() => {
                format!("evt_n{n} has other bytes, as")
            }
            (Some(n), Some(place)) if self.events[n][place].belongs => return Some(&mut self.events[n][place]),
            (Some(n), _) => format!("evt_n{n} is wrongly"),
        };
        self.wrongs.push(format!("{wrong} {seen} at {place}"));
        None
    }
}
