//! The one list of what is wrong, which the overview, `doctor`, the metric and the alerts all show.
//!
//! `read` gathers the [`facts`], and `rules` turns them into the list, with no I/O and no clock.

mod dead;
mod facts;
mod kind;
mod problem;
mod read;
mod rules;

pub use facts::Asking;
pub use kind::{Kind, Severity};
pub use problem::{Problem, Problems, quoted};
pub use read::{FILES, Monitor, View};
