//! Why an event has no owner.

use serde::{Deserialize, Serialize};
use strum::{EnumString, IntoStaticStr, VariantArray};

/// The names are public: in answers, logs, metrics and stored headers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, EnumString, IntoStaticStr, VariantArray)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum Reason {
    MissingSite,
    UnknownSite,
    NoRoute,
    ThinEvent,
    AwaitingOwner,
    OwnerConflict,
    SharedObject,
    NoOwner,
    ConnectedAccount,
    WrongMode,
    WrongVersion,
    ObjectMissing,
    ObjectForbidden,
    CannotAsk,
    UnknownType,
}

impl Reason {
    pub const ALL: [Self; Self::VARIANTS.len()] = *Self::VARIANTS.first_chunk().unwrap();

    pub fn name(self) -> &'static str {
        self.into()
    }

    pub fn named(name: &str) -> Option<Self> {
        name.parse().ok()
    }

    /// Whether the event has no owner yet, and is released as soon as it inherits one.
    pub fn is_waiting(self) -> bool {
        matches!(self, Self::AwaitingOwner | Self::SharedObject | Self::NoOwner | Self::UnknownType)
            || self.is_unknowable()
    }

    /// Whether Stripe can show neither an owner nor that there is none.
    pub fn is_unknowable(self) -> bool {
        matches!(self, Self::ObjectMissing | Self::ObjectForbidden | Self::CannotAsk)
    }

    pub fn meaning(self) -> &'static str {
        match self {
            Self::MissingSite => "it has none of the metadata keys that the routes read",
            Self::UnknownSite => "no route lists its tag, or its owner's",
            Self::NoRoute => "its account, type or mode fits no route, or its owner's route does not follow",
            Self::ThinEvent => {
                "a thin event has no metadata: give its routes `thin: true`, or choose snapshot payloads in Stripe"
            }
            Self::AwaitingOwner => "it is part of a purchase whose owner is not known yet",
            Self::OwnerConflict => "the objects that it links to have different owners",
            Self::SharedObject => "its object belongs to no purchase, so sites may share it",
            Self::NoOwner => "Stripe was asked, and nothing in its purchase is tagged",
            Self::ConnectedAccount => {
                "it or its tag is a connected account's, and its route does not list that account in `connect`"
            }
            Self::WrongMode => "it is a test event, and its route's subject has had live ones",
            Self::WrongVersion => "its route asks for another API version, and the event has not come in that one",
            Self::ObjectMissing => {
                "Stripe cannot show its owner, as an object that it leads to is deleted or does not exist"
            }
            Self::ObjectForbidden => "Stripe does not let the key read an object that it leads to",
            Self::CannotAsk => "it names nothing by which Stripe could show its owner",
            Self::UnknownType => "this version of the router does not know how such an object finds its owner",
        }
    }
}
