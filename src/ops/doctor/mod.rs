//! Checking a whole set-up. Nothing here changes anything, and each fault says what to do.

mod advice;
mod check;
mod endpoints;
mod hosts;
mod limits;
mod nats;
mod probes;
mod problems;
mod stripe;

pub use advice::settings_advice;
pub use check::{Check, Findings, State};
pub use hosts::check_hosts;
pub use nats::check_nats;
pub use problems::check_problems;
pub use stripe::check_stripe;
