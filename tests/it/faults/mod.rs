//! Faults under load. Each test breaks something while a sender retries as Stripe does, then audits every event.
//!
//! `FAULT_SEED` picks the events and the moments of the faults, and `FAULT_SCALE` multiplies the rounds. The
//! operating system still decides how the processes interleave, so a seed makes a failure likely, not certain.

mod api;
mod audit;
mod cluster;
mod floods;
mod journal;
mod nats;
mod owners;
mod removals;
mod rig;
mod router;
mod soak;
mod stripe;
mod surroundings;
mod traffic;

fn setting(name: &str, default: u64) -> u64 {
    let given = std::env::var(name).ok().filter(|text| !text.is_empty());
    given.map_or(default, |text| text.parse().unwrap_or_else(|_| panic!("{name} must be a whole number")))
}

/// The rounds of a test that has `short` of them in its short form.
fn rounds(short: u64) -> std::ops::Range<u64> {
    0..short * setting("FAULT_SCALE", 1).max(1)
}
