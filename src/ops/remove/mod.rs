//! Discarding and erasing.
//!
//! A removal is written to the event's record first, so it wins any race: from then on the event is not listed, sent
//! or shown. Its bodies are deleted next, and `sweep` deletes any that is left over or comes back.

pub mod customer;
mod discard;
pub mod erase;
pub mod letters;
mod sweep;

use super::query::Query;

#[derive(Clone)]
pub struct Remover {
    pub query: Query,
}
