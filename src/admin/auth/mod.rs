//! Who may use the console.

pub mod guard;
pub mod headers;
pub mod keys;
pub mod login;
