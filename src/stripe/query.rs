//! What a look-up can ask Stripe about one object, and what it is told.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

/// No object names its Checkout Session, and no payment its invoice, so those are found through lists.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Topic {
    /// The object itself, with its tags and links.
    Object,
    /// Of a payment, a subscription, an invoice, a SetupIntent or a customer.
    Sessions,
    /// Of a payment, or those of a subscription that have metadata.
    Invoices,
    /// Of an invoice.
    Payments,
    /// Of a customer.
    Subscriptions,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Query {
    pub id: String,
    pub topic: Topic,
    /// Where a thin event says that the object is. It is untrusted text.
    pub url: Option<String>,
    /// The kind of an object that has no id, and that `id` only stands for.
    pub stands_for: Option<String>,
    /// The purchase's customer and when the object was made, which narrow a search that no filter can do.
    pub customer: Option<String>,
    pub created: i64,
}

pub struct Answer {
    /// Each as JSON, the nearest first.
    pub objects: Vec<Bytes>,
    /// When Stripe showed them, in its own Unix seconds.
    pub at: i64,
}
