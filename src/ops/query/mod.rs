//! Finding stored events.

pub mod attention;
pub mod backwards;
pub mod bloom;
pub mod choose;
pub mod deliveries;
pub mod filter;
pub mod find;
pub mod groups;
pub mod index;
pub mod item;
pub mod list;
pub mod members;
pub mod page;
pub mod parked_counts;
pub mod select;
pub mod source;
pub mod unledgered_messages;
pub mod unrecorded;
