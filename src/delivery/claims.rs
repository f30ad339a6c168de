//! Which consumers are in use.

/// The consumers that belong to a current destination: each a whole name, or the start of one.
#[derive(Default)]
pub struct Claims(pub Vec<String>);
