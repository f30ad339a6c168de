//! How a long job tells how far it has come.

/// Told what is being done, and to how many events so far.
pub type Progress<'a> = &'a (dyn Fn(&'static str, u64) + Sync);

pub const NO_PROGRESS: Progress<'static> = &|_, _| {};
