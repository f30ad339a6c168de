//! Which parked events need someone, which are expected, and what to do about each kind.

use std::time::Duration;

use crate::bus::records::parked::ParkedEvent;
use crate::clock::Time;
use crate::routing::Reason;
use crate::stripe::event::Event;
use crate::stripe::links::is_purchase;

/// A purchase's events come within minutes of each other, so its owner should be known by then.
const PATIENCE: Duration = Duration::from_secs(3600);

/// What to do about events that have a [`hint`].
pub const MISTYPED_KEY: &str = "Keys match in their exact case and spelling, so mend the code that writes the tag. Add a route \
                                that reads the mistyped key under `metadata`, and replay them.";

/// From when the event needs attention. None if it never will: no route wants its type, or its object is no purchase's.
pub fn due(parked: &ParkedEvent, event: &Event<'_>) -> Option<Time> {
    match parked.reason {
        _ if hint(parked).is_some() => Some(Time::default()),
        Reason::NoRoute | Reason::SharedObject => None,
        Reason::UnknownType | Reason::WrongVersion => Some(parked.received.plus(PATIENCE)),
        Reason::ObjectMissing if event.kind.ends_with(".deleted") => None,
        Reason::MissingSite
        | Reason::AwaitingOwner
        | Reason::ThinEvent
        | Reason::ObjectMissing
        | Reason::ObjectForbidden
        | Reason::CannotAsk => is_purchase(event).then(|| parked.received.plus(PATIENCE)),
        // Waiting mends none of these: the tag leads nowhere or is disputed, or Stripe has shown that there is none.
        Reason::UnknownSite | Reason::OwnerConflict | Reason::NoOwner => Some(Time::default()),
        Reason::ConnectedAccount | Reason::WrongMode => Some(Time::default()),
    }
}

/// Names a mistyped key that has kept the event from its owner.
pub fn hint(parked: &ParkedEvent) -> Option<String> {
    let lacks_tag = parked.reason == Reason::MissingSite || parked.reason.is_waiting();
    let (key, found) = parked.mistyped.first_key_value().filter(|_| lacks_tag)?;
    Some(format!("an event has the metadata key `{}`, where the routes read `{key}`", found.replace('`', "'")))
}

pub fn is_needed(parked: &ParkedEvent, event: &Event<'_>) -> bool {
    due(parked, event).is_some_and(|due| due <= Time::now())
}

/// What to do about a group of parked events. Backticks set off names.
pub fn remedy(reason: Reason, attention: bool) -> &'static str {
    match (reason, attention) {
        (Reason::UnknownSite, _) => "Add the site to a route, or correct the route's spelling. Then replay them.",
        (Reason::OwnerConflict, _) => {
            "Open an event to see which objects disagree. Correct the wrong tag in Stripe, then replay that event."
        }
        (Reason::MissingSite, true) => {
            "Stripe leaves most of a purchase's events untagged. Give the route `follow: true`, and let it learn the \
             earlier tags with `backfill --learn-only --since 30d`. Or add a route with `untagged: true`. Then replay them."
        }
        (Reason::MissingSite, false) => {
            "Nothing, unless a handler wants them. Then add a route with `follow`, `untagged` or `types`, and replay them."
        }
        (Reason::AwaitingOwner, true) => {
            "No event has shown their purchase's tag. Let the router ask Stripe (`STRIPE_API_KEY`), and then replay \
             them."
        }
        (Reason::AwaitingOwner, false) => "Nothing yet. Each is released as soon as its purchase's tag arrives.",
        (Reason::NoOwner, _) => {
            "Tag the purchase in Stripe. If you tag its payment, then open one of its events and replay that, or run \
             `replay --parked --id`. Or add a route with `untagged: true` and replay them."
        }
        (Reason::ConnectedAccount, _) => {
            "A seller can write any tag. If you trust these sellers, list them in the route's `connect`, beside `self`. Or give \
             them a route of their own. Then replay the events. Otherwise discard them."
        }
        (Reason::WrongMode, _) => {
            "Give test events a route of their own, with `livemode: false`. Or let the route mix both modes with \
             `livemode: any`. Then replay the events. Otherwise discard them."
        }
        (Reason::WrongVersion, false) => {
            "Nothing yet. Each leaves as soon as it comes in the version that its route asks for."
        }
        (Reason::WrongVersion, true) => {
            "Check that the endpoint of the route's version is enabled, and have Stripe resend them to it. Or, if the handler \
             accepts this version too, add it to the route's `api_version` and replay them."
        }
        (Reason::ObjectMissing, _) => {
            "If the key was of another account or mode, correct it and replay them. If the object was deleted, nobody can \
             tell whose they are: discard them, or add a route for their type."
        }
        (Reason::ObjectForbidden, _) => {
            "Run `doctor`, give the key the permission that it names, and replay them. If their seller has disconnected, \
             discard them."
        }
        (Reason::CannotAsk, _) => "Choose snapshot payloads for these types in Stripe, or add a route for their type.",
        (Reason::UnknownType, _) => "Add a route for their type, or upgrade the router. Then replay them.",
        (Reason::ThinEvent, _) => {
            "Give their routes `thin: true`, set `STRIPE_API_KEY` and replay them. Or choose snapshot payloads in Stripe."
        }
        (Reason::NoRoute | Reason::SharedObject, _) => {
            "Nothing, unless a handler wants them. Then add a route for their type and account, or `follow: true` to \
             their owner's, and replay them."
        }
    }
}
