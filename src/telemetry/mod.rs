//! What the process says about itself: logs and metrics.

pub mod log;
mod log_writer;
pub mod metrics;
pub mod throttle;
