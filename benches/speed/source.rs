//! Turns a story into signed requests. Only the signatures are made ahead and kept: a request is
//! a template with a few digits overwritten, which costs next to nothing while the clock runs.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::io::Write;
use std::rc::Rc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, SystemTime};

use hmac::{Hmac, KeyInit, Mac};
use memchr::memmem;
use sha2::Sha256;

use crate::stories::{self, PICK, SECRET, SERIAL, Story};

/// The stock for one second of a run. A faster contender runs out, and its run is shorter.
const EVENTS_PER_SECOND: usize = 150_000;
const BYTES_PER_SECOND: usize = 600_000_000;

/// Leaves time for the longest run within the 300 s that a signature lasts.
const MAX_AGE_SECONDS: u64 = 120;

/// `t=`, ten digits, `,v1=` and the signature in hex.
type Signature = [u8; 80];

static NEXT_SERIAL: AtomicU64 = AtomicU64::new(0);

/// One telling of a story, signed.
pub struct Ticket {
    pub serial: u64,
    pick: usize,
    signed_at: u64,
    signatures: Vec<Signature>,
}

/// Hands out each ticket once.
pub struct Source {
    pub story: Story,
    tickets: RefCell<VecDeque<Ticket>>,
}

impl Source {
    pub fn new(story: Story) -> Rc<Self> {
        Rc::new(Self { story, tickets: RefCell::default() })
    }

    /// Signs enough for a run of this length.
    pub fn stock_up(&self, duration: Duration) {
        let per_second = (EVENTS_PER_SECOND / self.story.events.len()).min(BYTES_PER_SECOND / self.story.bytes());
        self.stock((per_second as f64 * duration.as_secs_f64()).ceil() as usize);
    }

    /// Signs until there are this many tickets.
    pub fn stock(&self, wanted: usize) {
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();

        let mut tickets = self.tickets.borrow_mut();
        tickets.retain(|ticket| ticket.signed_at + MAX_AGE_SECONDS > now);
        let mut templates = self.templates();
        while tickets.len() < wanted {
            tickets.push_back(self.sign(&mut templates, now));
        }
    }

    pub fn take(&self) -> Option<Ticket> {
        self.tickets.borrow_mut().pop_front()
    }

    /// One for each event of the story.
    pub fn templates(&self) -> Vec<Template> {
        let path = match self.story.tenants {
            true => format!("{}/{}", self.story.path, stories::account(PICK)),
            false => self.story.path.into(),
        };
        let events = self.story.events.iter().enumerate();
        events.map(|(index, body)| Template::new(index, &path, body)).collect()
    }

    fn sign(&self, templates: &mut [Template], now: u64) -> Ticket {
        let mut ticket = Ticket {
            serial: NEXT_SERIAL.fetch_add(1, Ordering::Relaxed),
            pick: fastrand::usize(..self.story.spread),
            signed_at: now,
            signatures: Vec::with_capacity(templates.len()),
        };
        let secret = match self.story.tenants {
            true => stories::account_secret(&stories::picked(ticket.pick)),
            false => SECRET.into(),
        };
        for template in templates {
            let header = signature(&secret, now, template.body(&ticket));
            let signature = header.as_bytes().try_into().expect("the time has ten digits");
            ticket.signatures.push(signature);
        }
        ticket
    }
}

/// The value of `Stripe-Signature`.
pub fn signature(secret: &str, now: u64, body: &[u8]) -> String {
    let mac = Hmac::<Sha256>::new_from_slice(secret.as_bytes())
        .expect("HMAC takes a key of any length")
        .chain_update(format!("{now}."))
        .chain_update(body);
    format!("t={now},v1={}", hex::encode(mac.finalize().into_bytes()))
}

/// A whole HTTP request, and the places in it that differ from ticket to ticket.
pub struct Template {
    index: usize,
    bytes: Vec<u8>,
    signature_at: usize,
    body_at: usize,
    serials_at: Vec<usize>,
    picks_at: Vec<usize>,
}

impl Template {
    fn new(index: usize, path: &str, body: &str) -> Self {
        let head = format!(
            "POST {path} HTTP/1.1\r\n\
             Host: localhost\r\n\
             User-Agent: Stripe/1.0 (+https://stripe.com/docs/webhooks)\r\n\
             Accept: */*; q=0.5, application/xml\r\n\
             Cache-Control: no-cache\r\n\
             Content-Type: application/json; charset=utf-8\r\n\
             Content-Length: {}\r\n\
             Stripe-Signature: ",
            body.len()
        );
        let signature = " ".repeat(size_of::<Signature>());
        let bytes = format!("{head}{signature}\r\n\r\n{body}").into_bytes();
        Self {
            index,
            signature_at: head.len(),
            body_at: bytes.len() - body.len(),
            serials_at: memmem::find_iter(&bytes, SERIAL).collect(),
            picks_at: memmem::find_iter(&bytes, PICK).collect(),
            bytes,
        }
    }

    pub fn request(&mut self, ticket: &Ticket) -> &[u8] {
        self.fill_in(ticket);
        self.bytes[self.signature_at..][..size_of::<Signature>()].copy_from_slice(&ticket.signatures[self.index]);
        &self.bytes
    }

    pub fn body(&mut self, ticket: &Ticket) -> &[u8] {
        self.fill_in(ticket);
        &self.bytes[self.body_at..]
    }

    fn fill_in(&mut self, ticket: &Ticket) {
        for &at in &self.serials_at {
            write_number(&mut self.bytes[at..][..SERIAL.len()], ticket.serial);
        }
        for &at in &self.picks_at {
            write_number(&mut self.bytes[at..][..PICK.len()], ticket.pick as u64);
        }
    }
}

fn write_number(mut place: &mut [u8], number: u64) {
    let width = place.len();
    write!(place, "{number:0width$}").expect("the number fits its place");
}
