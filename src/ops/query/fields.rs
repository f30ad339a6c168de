//! Each filter as people write it. The commands make their flags from this table, and the console its forms.

use url::form_urlencoded;

use super::{Filter, State};
use crate::config::units;
use crate::routing::{Reason, Tags};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Text,
    /// It may be given several times.
    Several,
    /// With no value, it means true.
    Flag,
    Reason,
}

pub struct Field {
    /// In the console's query string.
    pub name: &'static str,
    /// On the command line, with what stands for its value. None if only the console's own links set it.
    pub flag: Option<(&'static str, &'static str)>,
    pub help: &'static str,
    /// In a form, with an example of its value.
    pub label: (&'static str, &'static str),
    /// The lists whose form has it.
    pub lists: &'static [State],
    pub kind: Kind,
    pub set: fn(&mut Filter, &str) -> Result<(), String>,
}

const TEXT: Field = Field {
    name: "",
    flag: None,
    help: "",
    label: ("", "any"),
    lists: &State::ALL,
    kind: Kind::Text,
    set: |_, _| Ok(()),
};

const UNLISTED: Field = Field { lists: &[], ..TEXT };

pub const FIELDS: &[Field] = &[
    Field { name: "id", set: |filter, text| id(text).map(|id| filter.id = Some(id)), ..UNLISTED },
    Field {
        name: "q",
        flag: Some(("object", "ID")),
        help: "The id of the event's object, its customer or a linked object",
        label: ("Event or object", "pi_…"),
        set: |filter, text| id(text).map(|id| filter.search = Some(id)),
        ..TEXT
    },
    Field {
        name: "purchase",
        flag: Some(("purchase", "ID")),
        help: "Every event of the purchase or subscription that this object or event belongs to",
        set: |filter, text| id(text).map(|id| filter.purchase = Some(id)),
        ..UNLISTED
    },
    Field {
        name: "type",
        flag: Some(("type", "TYPE")),
        help: "Event type; * stands for any text; may be repeated",
        label: ("Type", "invoice.*"),
        kind: Kind::Several,
        set: |filter, text| {
            word(text).map(|types| filter.types.extend(types.split(',').map(|kind| kind.trim().into())))
        },
        ..TEXT
    },
    Field {
        name: "site",
        flag: Some(("site", "SITE")),
        help: "metadata.site, its own or inherited; * stands for any text",
        label: ("Site", "shop.*"),
        set: |filter, text| word(text).map(|site| filter.site = Some(site)),
        ..TEXT
    },
    Field {
        name: "metadata",
        flag: Some(("metadata", "KEY=VALUE")),
        help: "Any metadata value, its own or inherited; * stands for any text; may be repeated",
        label: ("Metadata", "plan=gold"),
        kind: Kind::Several,
        set: |filter, text| pairs(text).map(|pairs| filter.metadata.extend(pairs)),
        ..TEXT
    },
    Field {
        name: "tags",
        set: |filter, text| word(text).map(|text| filter.exact_tags = Some(tags(&text))),
        ..UNLISTED
    },
    Field {
        name: "reason",
        flag: Some(("reason", "REASON")),
        help: "Why it is parked",
        label: ("Reason", "any"),
        kind: Kind::Reason,
        lists: &[State::Parked],
        set: |filter, text| {
            Reason::named(text.trim())
                .map(|reason| filter.reason = Some(reason))
                .ok_or("there is no such reason".into())
        },
    },
    Field {
        name: "exact_type",
        set: |filter, text| word(text).map(|_| filter.exact_type = Some(text.into())),
        ..UNLISTED
    },
    Field {
        name: "attention",
        flag: Some(("attention", "BOOL")),
        help: "Parked events that need attention (true), or that are expected (false)",
        kind: Kind::Flag,
        set: |filter, text| units::flag(text).map(|needed| filter.attention = Some(needed)),
        ..UNLISTED
    },
    Field {
        name: "subject",
        flag: Some(("subject", "SUBJECT")),
        help: "NATS subject",
        label: ("Subject", "any"),
        lists: &[State::Routed],
        set: |filter, text| word(text).map(|subject| filter.subject = Some(subject)),
        ..TEXT
    },
    Field {
        name: "destination",
        flag: Some(("destination", "NAME")),
        help: "The destination that reads a routed event, or that failed a dead letter",
        label: ("Destination", "any"),
        lists: &[State::Routed, State::Dead],
        set: |filter, text| word(text).map(|name| filter.destination = Some(name)),
        ..TEXT
    },
    Field {
        name: "pending",
        flag: Some(("pending", "BOOL")),
        help: "Routed events that a destination has yet to get",
        label: ("Pending", ""),
        kind: Kind::Flag,
        lists: &[State::Routed],
        set: |filter, text| units::flag(text).map(|pending| filter.pending = pending),
    },
    Field {
        name: "account",
        flag: Some(("account", "NAME")),
        help: "Stripe account",
        label: ("Account", "any"),
        set: |filter, text| word(text).map(|name| filter.account = Some(name)),
        ..TEXT
    },
    Field {
        name: "since",
        flag: Some(("since", "WHEN")),
        help: "Stored since: how long ago (2h, 7d), or a UTC date or time",
        label: ("Since", "2h, 7d"),
        set: |filter, text| units::moment(text).map(|time| filter.since = Some(time)),
        ..TEXT
    },
    Field {
        name: "until",
        flag: Some(("until", "WHEN")),
        help: "Stored until, written the same way; a date includes its whole day",
        label: ("Until", "now"),
        set: |filter, text| units::last_moment(text).map(|time| filter.until = Some(time)),
        ..TEXT
    },
];

/// An id as it was pasted. An empty one, as from a variable that is not set, is refused.
pub fn id(text: &str) -> Result<String, String> {
    word(text).map_err(|_| "expected an id".into())
}

/// As a query string holds them.
pub fn tags(text: &str) -> Tags {
    form_urlencoded::parse(text.as_bytes()).into_owned().collect()
}

fn word(text: &str) -> Result<String, String> {
    Some(text.trim().to_owned()).filter(|word| !word.is_empty()).ok_or_else(|| "expected a value".into())
}

/// `KEY=VALUE`. A comma belongs to the value unless a pair follows each.
fn pairs(text: &str) -> Result<Vec<(String, String)>, String> {
    let pair = |text: &str| {
        let (key, value) = text.split_once('=')?;
        word(key).ok().zip(word(value).ok())
    };
    let all = text.split(',').map(pair).collect::<Option<_>>().or_else(|| Some(vec![pair(text)?]));
    all.ok_or_else(|| "expected KEY=VALUE, such as plan=gold".into())
}
