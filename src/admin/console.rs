//! What every page of the console can reach.

use std::sync::Arc;

use axum::extract::State;

use super::auth::keys::Keys;
use super::runs;
use crate::ops::Ops;

pub struct Console {
    pub ops: Ops,
    pub keys: Keys,
    pub runs: runs::Runs,
}

pub type Shared = State<Arc<Console>>;
