//! What every page of the console can reach.

use super::auth::keys::Keys;
use super::runs;
use crate::ops::Ops;

pub struct Console {
    pub ops: Ops,
    pub keys: Keys,
    pub runs: runs::Runs,
}
