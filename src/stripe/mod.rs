//! What we know of Stripe: signatures, accounts, the fields of an event, links between objects, its API.

pub mod account_id;
pub mod accounts;
pub mod api;
pub mod credentials;
pub mod event;
pub mod hints;
mod json;
pub mod kind;
pub mod links;
pub mod order;
#[cfg(test)]
mod properties;
pub mod query;
pub mod signature;
