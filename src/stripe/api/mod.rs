//! The one client of Stripe's API, for look-ups, reconciling, `backfill` and `doctor`. It only reads.

mod client;
mod endpoints;
mod error;
mod events;
mod fetch;
mod keys;
mod limit;
mod list;
mod request;

pub use client::{Caller, Client};
pub use endpoints::Endpoint;
pub use error::ApiError;
pub use events::{Payload, RETENTION, with_account};
pub use fetch::requests_about;
pub use keys::{is_organization_key, key_for, mode_name, mode_of, one_for_each_mode};
pub use list::Page;
pub use request::Request;
