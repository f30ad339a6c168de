//! What we know of Stripe: signatures, accounts, the fields of an event, links between objects, the Events API.

pub mod accounts;
pub mod api;
pub mod event;
mod json;
pub mod links;
#[cfg(test)]
mod properties;
pub mod signature;
