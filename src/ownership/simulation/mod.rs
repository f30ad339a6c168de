//! The core, run by several routers against a simulated bus, with seeded faults and an operator who removes events.
//! NATS's own behaviour, such as de-duplication, is left to `tests/it`.
//!
//! `SIMULATION_RUNS` sets the number of seeds, and `SEED` runs one alone and prints its steps.

mod checks;
mod removal;
mod scenario;
mod scheduler;
mod store;
mod stripe;

use scenario::Scenario;
use scheduler::Run;

const RUNS: u64 = 2000;

#[test]
fn no_order_of_steps_or_faults_misdelivers_loses_or_strands_an_event() {
    let number = |name: &str| std::env::var(name).ok().map(|text| text.parse::<u64>().unwrap());
    let seeds = number("SEED").map_or(0..number("SIMULATION_RUNS").unwrap_or(RUNS), |seed| seed..seed + 1);
    let is_alone = seeds.end - seeds.start == 1;
    let mut tables = scenario::Tables::default();
    let mut totals = std::collections::BTreeMap::<String, u64>::new();
    let mut faults = Vec::new();
    for seed in seeds.clone() {
        let mut rng = fastrand::Rng::with_seed(seed);
        let scenario = Scenario::new(&mut rng, &mut tables);
        let signed = scenario.signed();
        match Run::new(&scenario, &signed, rng, is_alone).finish() {
            Ok(seen) => seen.into_iter().for_each(|(what, count)| *totals.entry(what).or_default() += count),
            Err(fault) => faults.push(format!("SEED={seed}: {fault}\n{}", scenario.routes)),
        }
    }
    assert!(faults.is_empty(), "{} runs failed:\n{}", faults.len(), faults[..faults.len().min(20)].join("\n"));
    println!("{} runs: {totals:#?}", seeds.end - seeds.start);
    // The runs must reach what they are there to check.
    let expected =
        ["follow", "customer", "hand-over", "conflict", "crash", "late write", "lost reply", "outage", "page", "swept"];
    let expected = expected.iter().chain(&["lookup", "thin", "no_owner", "refused", "behind", "slow"]);
    let expected = expected.chain(&[
        "connected_account",
        "wrong_mode",
        "no_route",
        "object_missing",
        "across accounts",
        "two versions",
    ]);
    let expected = expected.chain(&["discarded", "erased", "removal raced", "removal cut short", "came back"]);
    let missed: Vec<_> = expected.filter(|what| !totals.contains_key(**what)).collect();
    assert!(is_alone || missed.is_empty(), "no run had {missed:?}");
}
