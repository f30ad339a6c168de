//! Who may use the console and the API.

pub mod guard;
pub mod keys;
pub mod login;
pub mod token;
