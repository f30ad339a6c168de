//! One stored event, wherever it is stored.

use bytes::Bytes;
use serde::Serialize;
use strum::IntoStaticStr;

use crate::bus::Record;
use crate::bus::delivery::letters::DeadLetter;
use crate::bus::nats::headers::RoutedHeaders;
use crate::bus::records::parked::ParkedEvent;
use crate::clock::Time;
use crate::dispatch::parking;
use crate::ownership::{Input, Origin};
use crate::routing::{Tags, normalise};
use crate::stripe::account_id::AccountId;
use crate::stripe::event::Event;
use crate::stripe::order::Key;
use crate::stripe::signature::Signed;

#[derive(Clone, Copy, PartialEq, Eq, Serialize, IntoStaticStr)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum State {
    Routed,
    Parked,
    Dead,
}

impl State {
    pub const ALL: [Self; 3] = [Self::Routed, Self::Parked, Self::Dead];

    pub fn name(self) -> &'static str {
        self.into()
    }
}

pub enum Item {
    Routed { stream: String, routing: RoutedHeaders, record: Record },
    Parked(ParkedEvent),
    Dead(DeadLetter),
}

/// An item as `events` lists it.
#[derive(Serialize)]
pub struct Row {
    pub id: String,
    #[serde(rename = "type")]
    pub kind: String,
    pub state: State,
    pub account: AccountId,
    /// When it was stored, parked or given up on.
    pub time: Time,
    pub object: Option<String>,
    pub livemode: Option<bool>,
    pub subject: Option<String>,
    pub reason: Option<&'static str>,
    /// Its own values of the keys that the routes read.
    pub tags: Tags,
    pub inherited: Tags,
    pub destination: Option<String>,
    pub attempts: Option<u32>,
    pub last_error: Option<String>,
    /// When it was discarded, though a route with no tag condition has it.
    #[serde(skip)]
    pub discarded: Option<Time>,
}

/// A parked event's own and inherited tags, as routes compare them.
pub fn unknown_tags(parked: &ParkedEvent) -> Tags {
    parked.owner.iter().chain(&parked.tags).map(|(key, value)| (key.clone(), normalise(value).into_owned())).collect()
}

/// What routes a parked event once more. `signed` is its body.
pub fn parked_input<'a>(parked: &ParkedEvent, signed: &'a Signed<'a>, origin: Origin) -> Input<'a> {
    Input { parked: Some(parking(parked)), ..Input::new(signed, origin, parked.received) }
}

impl Item {
    /// None for another system's message that is no Stripe event.
    pub fn routed(stream: &str, record: Record) -> Option<Self> {
        let is_event = RoutedHeaders::is_ours(&record.headers)
            || Event::parse(&record.body).is_ok_and(|event| event.id.starts_with("evt_"));
        is_event.then(|| Self::Routed { stream: stream.into(), routing: RoutedHeaders::read(&record.headers), record })
    }

    pub fn state(&self) -> State {
        match self {
            Self::Routed { .. } => State::Routed,
            Self::Parked(_) => State::Parked,
            Self::Dead(_) => State::Dead,
        }
    }

    pub fn parked(&self) -> Option<&ParkedEvent> {
        if let Self::Parked(parked) = self { Some(parked) } else { None }
    }

    pub fn dead(&self) -> Option<&DeadLetter> {
        if let Self::Dead(dead) = self { Some(dead) } else { None }
    }

    pub fn body(&self) -> &Bytes {
        match self {
            Self::Routed { record, .. } => &record.body,
            Self::Parked(parked) => &parked.body,
            Self::Dead(dead) => &dead.letter.body,
        }
    }

    pub fn without_body(mut self) -> Self {
        *match &mut self {
            Self::Routed { record, .. } => &mut record.body,
            Self::Parked(parked) => &mut parked.body,
            Self::Dead(dead) => &mut dead.letter.body,
        } = Bytes::new();
        self
    }

    pub fn seq(&self) -> u64 {
        match self {
            Self::Routed { record, .. } => record.seq,
            Self::Parked(parked) => parked.seq,
            Self::Dead(dead) => dead.seq,
        }
    }

    /// Tells it from every other stored body.
    pub fn place(&self) -> (String, u64) {
        let stream = match self {
            Self::Routed { stream, .. } => stream,
            Self::Parked(_) => ".parked",
            Self::Dead(_) => ".dead",
        };
        (stream.to_owned(), self.seq())
    }

    pub fn account(&self) -> &AccountId {
        match self {
            Self::Routed { routing, .. } => &routing.account,
            Self::Parked(parked) => &parked.account,
            Self::Dead(dead) => &dead.letter.routing.account,
        }
    }

    pub fn time(&self) -> Time {
        match self {
            Self::Routed { record, .. } => record.time,
            Self::Parked(parked) => parked.received,
            Self::Dead(dead) => dead.died,
        }
    }

    pub fn received(&self) -> Time {
        self.dead().map_or(self.time(), |dead| dead.letter.received)
    }

    pub fn subject(&self) -> Option<&str> {
        match self {
            Self::Routed { record, .. } => Some(&record.subject),
            Self::Parked(_) => None,
            Self::Dead(dead) => Some(&dead.letter.subject),
        }
    }

    pub fn inherited(&self) -> &Tags {
        match self {
            Self::Routed { routing, .. } => &routing.inherited,
            Self::Parked(parked) => &parked.owner,
            Self::Dead(dead) => &dead.letter.routing.inherited,
        }
    }

    /// Empty for a message that is no event.
    pub fn event(&self) -> Event<'_> {
        Event::parse(self.body()).unwrap_or_default()
    }

    /// Names its delivery records.
    pub fn object_key(&self) -> Key {
        Key::of_object(self.account(), &self.event())
    }

    /// The event's id, or the name that a dead letter has in place of one.
    pub fn id(&self, event: &Event<'_>) -> String {
        match self {
            Self::Dead(dead) if event.id.is_empty() => dead.key.clone(),
            _ => event.id.clone().into_owned(),
        }
    }
}
