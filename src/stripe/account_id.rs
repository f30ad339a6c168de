//! The id of a Stripe account, by which everything stored is keyed.
//!
//! It is the account's name, except that a later account with a removed one's name is `NAME~2`, then `NAME~3`. So no
//! record, cache or job of the one is ever taken for the other's.

use std::borrow::{Borrow, Cow};
use std::fmt;
use std::ops::Deref;

use serde::{Deserialize, Serialize};

/// The account of `STRIPE_WEBHOOK_SECRET`.
pub const DEFAULT: &str = "default";

/// What an account's records are stored under. A name cannot stand in for it, and it reads as text.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct AccountId(Cow<'static, str>);

impl AccountId {
    pub const DEFAULT: Self = Self(Cow::Borrowed(DEFAULT));

    /// The first account of a name is generation 1.
    pub fn new(name: &str, generation: u32) -> Self {
        match generation {
            ..=1 if name == DEFAULT => Self::DEFAULT,
            ..=1 => Self::stored(name),
            _ => Self::stored(format!("{name}~{generation}")),
        }
    }

    /// From a key or a header that an id was written to.
    pub fn stored(text: impl Into<String>) -> Self {
        Self(text.into().into())
    }

    pub fn is_default(&self) -> bool {
        self.0 == DEFAULT
    }

    pub fn name(&self) -> &str {
        name_in(self)
    }

    pub fn generation(&self) -> u32 {
        self.rsplit_once('~').and_then(|(_, generation)| generation.parse().ok()).unwrap_or(1)
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl Default for AccountId {
    fn default() -> Self {
        Self::DEFAULT
    }
}

impl Deref for AccountId {
    type Target = str;

    fn deref(&self) -> &str {
        &self.0
    }
}

impl Borrow<str> for AccountId {
    fn borrow(&self) -> &str {
        &self.0
    }
}

impl fmt::Display for AccountId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// The name in the text of an id.
pub fn name_in(id: &str) -> &str {
    id.split_once('~').filter(|(_, generation)| generation.parse::<u32>().is_ok()).map_or(id, |(name, _)| name)
}
