//! Listing, storing and removing accounts, for the API, the commands and the console.

mod change;
mod erase;
pub mod error;
pub mod list;
pub mod loads;
pub mod request;

use std::sync::Arc;

use super::query::Query;
use crate::bus::Bus;

#[derive(Clone)]
pub struct AccountAdmin {
    pub bus: Arc<Bus>,
    pub query: Query,
}
