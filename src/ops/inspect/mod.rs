//! What is known of one event, of one purchase, or of the stores as a whole.

pub mod amount;
pub mod explain;
pub mod objects;
pub mod purchase;
pub mod story;
pub mod summary;
pub mod trace;
