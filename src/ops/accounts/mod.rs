//! Listing, storing and removing accounts, for the API, the commands and the console.

mod change;
mod erase;
mod error;
mod list;
mod loads;
pub mod request;

pub use error::AccountError;
pub use list::AccountRow;
pub use loads::Loads;
