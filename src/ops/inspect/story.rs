//! An event's trace told as steps, in the same words for the command and the console.

use super::trace::{Copy, PastParking, Trace};
use crate::clock::{Time, rough};
use crate::ops::query::deliveries::{Delivery, DeliveryState, Redelivery};
use crate::ownership::{Basis, EntryState};
use crate::routing::{Reason, Tags};
use crate::text::{count, pairs};

pub struct Step {
    /// One word, such as `routed`.
    pub state: &'static str,
    /// It has been overtaken by a later step, and needs nobody any more.
    pub is_past: bool,
    pub time: Option<Time>,
    pub parts: Vec<Part>,
    /// What the handler answered.
    pub reply: Option<String>,
}

pub enum Part {
    Words(String),
    /// A name or a value, to be set off from the words.
    Value(String),
    /// The id of a Stripe object.
    Object(String),
}

impl Part {
    pub fn text(&self) -> &str {
        let (Self::Words(text) | Self::Value(text) | Self::Object(text)) = self;
        text
    }
}

impl Step {
    fn new(state: &'static str, time: Option<Time>) -> Self {
        Self { state, is_past: false, time, parts: Vec::new(), reply: None }
    }

    fn with(mut self, part: Part) -> Self {
        self.parts.push(part);
        self
    }

    fn words(self, words: impl Into<String>) -> Self {
        self.with(Part::Words(words.into()))
    }

    fn value(self, value: &str) -> Self {
        self.with(Part::Value(value.into()))
    }

    fn tags(self, tags: &Tags) -> Self {
        self.value(&pairs(tags, " "))
    }

    fn object(self, id: &str) -> Self {
        self.with(Part::Object(id.into()))
    }

    fn reason(self, reason: Reason) -> Self {
        self.value(reason.name()).words(format!(": {}", reason.meaning()))
    }

    fn past(self, is_past: bool) -> Self {
        Self { is_past, ..self }
    }
}

impl Trace {
    /// Empty if nothing is known.
    pub fn story(&self) -> Vec<Step> {
        let (Some(account), Some(received)) = (&self.account, self.received) else { return Vec::new() };
        let mut steps = vec![Step::new("received", Some(received)).words("for the account ").value(account)];
        steps.extend(self.was_parked.as_ref().map(|past| self.past_parking(past, received)));
        steps.extend(self.owner_step());
        for copy in &self.stored {
            steps.push(self.routing(copy));
            let deliveries =
                self.history.first.iter().filter(|(stream, seq, _)| (stream, *seq) == (&copy.stream, copy.seq));
            steps.extend(deliveries.filter_map(|(.., delivery)| self.first_delivery(delivery)));
        }
        steps.extend(self.erased_copies());
        for subject in &self.missing {
            let step = Step::new("missing", None).words("from ").value(subject);
            steps.push(step.words(": its publish failed, or the stream has let it go"));
        }
        if self.history.latest.is_empty() && !self.stored.is_empty() {
            let words = "no destination of this router reads it; another consumer may";
            steps.push(Step::new("unknown", None).words(words));
        }
        steps.extend(self.parking());
        steps.extend(self.history.redeliveries.iter().filter_map(|redelivery| self.redelivery(redelivery)));
        steps.extend(self.history.letters.iter().map(delivery));
        steps.extend(self.removal());
        steps
    }

    fn past_parking(&self, past: &PastParking, received: Time) -> Step {
        let step = Step::new(if past.dropped { "dropped" } else { "parked" }, Some(received)).reason(past.reason);
        match (past.dropped, past.until) {
            (true, None) => step.words(
                ". It got 200 and was not kept, as parking was off, full or failing. `backfill` fetches it again",
            ),
            (true, Some(_)) => step.words(". It was not kept, and came again later").past(true),
            (false, Some(until)) => step.words(format!(". It stayed for {}", rough(until.after(received)))).past(true),
            (false, None) => step.past(self.state == "expired"),
        }
    }

    /// How its owner was found.
    fn owner_step(&self) -> Option<Step> {
        let step = Step::new("owner", None);
        let copies = self.entry.iter().flat_map(|entry| &entry.copies);
        let basis = copies.filter(|copy| !copy.former && copy.basis.is_owner()).map(|copy| copy.basis).max();
        let is_via = |via: &str| self.stored.iter().any(|copy| copy.via.as_deref() == Some(via));
        if basis == Some(Basis::HandOver) || is_via("hand-over") && basis.is_none() {
            let words = "no site claimed it while it waited, so it was handed over to the `untagged` route";
            return Some(step.words(words));
        }
        if self.inherited.is_empty() {
            return match basis? {
                Basis::Untagged => Some(step.words("it has no tag, so the `untagged` route took it")),
                _ => Some(step.words("it has its own tag")),
            };
        }
        let now = self.owner.iter().filter(|owner| owner.tags() == self.inherited).flat_map(|owner| &owner.sources);
        let step = step.tags(&self.inherited).words(", inherited");
        let step = match self.owner_from.as_ref().or(now.map(|source| &source.object).next()) {
            Some(object) => step.words(" from ").object(object),
            None => step,
        };
        Some(match () {
            () if basis == Some(Basis::Customer) || is_via("customer") => step.words(" through its customer"),
            () if basis == Some(Basis::Lookup) || is_via("lookup") => step.words(", which a look-up at Stripe showed"),
            () => step,
        })
    }

    fn routing(&self, copy: &Copy) -> Step {
        let mut listed = self.entry.iter().flat_map(|entry| &entry.copies);
        let is_former = listed.any(|listed| listed.former && listed.subject == copy.subject);
        let (state, how) = match copy.via.as_deref() {
            Some("resend") => ("resent", String::new()),
            Some(via @ ("reconcile" | "backfill")) => ("routed", format!(", by {via}, from Stripe's list of events")),
            Some(via) => ("routed", format!(", by {via}")),
            None => ("routed", String::new()),
        };
        let since = if is_former { "; it has been rerouted since" } else { "" };
        let place = format!("{how} ({} #{}){since}", copy.stream, copy.seq);
        Step::new(state, Some(copy.time)).words("to ").value(&copy.subject).words(place).past(is_former)
    }

    /// Where it had gone before it was erased, which tells whose handlers may have it too.
    fn erased_copies(&self) -> impl Iterator<Item = Step> {
        let copies = self.entry.iter().flat_map(|entry| &entry.copies);
        let gone = copies.filter(|copy| self.state == "erased" && !self.subjects.contains(&copy.subject));
        gone.map(|copy| Step::new("routed", copy.claimed).words("to ").value(&copy.subject).past(true))
    }

    /// None where its dead letter, which is told later, says the same.
    fn first_delivery(&self, first: &Delivery) -> Option<Step> {
        let name = &first.destination;
        let letter = self.history.letters.iter().find(|letter| letter.destination == *name);
        let has_redelivery = self.history.redeliveries.iter().any(|redelivery| redelivery.destination == *name);
        match (first.state, letter) {
            (DeliveryState::Dead, Some(letter)) if letter.state == DeliveryState::Dead && !has_redelivery => None,
            (DeliveryState::Dead, None) if !has_redelivery => {
                Some(delivery(first).words("; its dead letter has been rerouted or has expired"))
            }
            (state, _) => Some(delivery(first).past(state == DeliveryState::Dead)),
        }
    }

    /// None where its dead letter, which is told later, says the same.
    fn redelivery(&self, redelivery: &Redelivery) -> Option<Step> {
        let Redelivery { time, destination, action, delivered, attempts, skipped } = redelivery;
        let is_last =
            !self.history.redeliveries.iter().any(|other| other.destination == *destination && other.time > *time);
        let mut letters = self.history.letters.iter().filter(|letter| letter.destination == *destination);
        let is_dead = letters.any(|letter| letter.state == DeliveryState::Dead);
        let step = |state, what: &str| {
            let attempts = count(*attempts, "attempt");
            Step::new(state, Some(*time)).words(format!("{destination}; {what}; {attempts}"))
        };
        let what = if *action == "resend" { "sent again" } else { "its dead letter was replayed" };
        match (*action, delivered) {
            ("discard", _) => Some(step("discarded", "its dead letter was deleted")),
            _ if *skipped => Some(step("skipped", &format!("{what}, but it was skipped"))),
            (_, true) => Some(step("delivered", what)),
            (_, false) if is_last && is_dead => None,
            (_, false) => Some(step("dead", what).past(true)),
        }
    }

    fn parking(&self) -> Vec<Step> {
        let Some(parked) = &self.parked else { return Vec::new() };
        let step = Step::new("parked", Some(parked.since)).reason(parked.reason);
        let step = if parked.tags.is_empty() { step } else { step.words(". It has ").tags(&parked.tags) };
        let mut steps = vec![step.words(format!(". It has been parked for {}", rough(parked.since.elapsed())))];
        let conflict = || Step::new("conflict", None);
        steps.extend(
            self.conflict.iter().map(|rival| conflict().object(&rival.object).words(" has ").tags(&rival.tags)),
        );
        if parked.reason == Reason::OwnerConflict && self.conflict.is_empty() {
            steps.push(conflict().words(match &self.owner {
                None => "naming its sides needs the routes, which this process has not loaded",
                Some(owner) if owner.conflict => "it is linked to too many objects to rule out a second owner",
                Some(_) => "its objects no longer disagree, so a replay routes it anew",
            }));
        }
        steps
    }

    fn removal(&self) -> Option<Step> {
        let (state, time, words) = match self.entry.as_ref()?.state {
            EntryState::Discarded => ("discarded", self.removed, "it was deleted from the parked events"),
            EntryState::Erased => ("erased", self.removed, "its body was deleted with its customer's data"),
            _ if self.state != "expired" => return None,
            _ => ("expired", None, "it left the parked stream with no owner, as happens after `PARK_FOR`"),
        };
        Some(Step::new(state, time).words(words))
    }
}

fn delivery(delivery: &Delivery) -> Step {
    let details = [
        Some(delivery.destination.clone()),
        delivery.attempts.map(|attempts| count(attempts, "attempt")),
        delivery.last_error.as_ref().map(|error| format!("last error: {error}")),
        delivery.next_attempt.map(|time| format!("next at {time}")),
        delivery.note.clone(),
    ];
    let step = Step::new(delivery.state.into(), delivery.last_attempt)
        .words(details.into_iter().flatten().collect::<Vec<_>>().join("; "));
    Step { reply: delivery.last_reply.clone(), ..step }
}
