//! What is known of one event, of one purchase, or of the stores as a whole.

mod amount;
mod explain;
pub mod objects;
pub mod purchase;
pub mod story;
pub mod summary;
pub mod trace;

use std::sync::Arc;

use super::destinations::Destinations;
use super::query::Query;
use super::query::parked_counts::ParkedCounter;

#[derive(Clone)]
pub struct Inspector {
    pub query: Query,
    pub parked_counts: Arc<ParkedCounter>,
    pub destinations: Destinations,
}
