//! routes.yml and the decision. Pure: no I/O and no clock.

mod advice;
mod decision;
mod diff;
mod explain;
mod index;
mod parse;
#[cfg(test)]
mod parse_properties;
mod reason;
mod route;
mod subject;
mod table;
mod values;

pub use decision::{Decision, Tags};
pub use explain::Explanation;
pub use reason::Reason;
pub use route::{Route, SELF};
pub use subject::check_subject;
pub use table::Table;
pub use values::{glob, normalise};
