//! Keeps a log line that strangers can cause, or that a retry loop repeats, from filling the log.

use std::time::Instant;

use parking_lot::Mutex;

const BURST: f64 = 50.0;

/// Lets through a burst of 50 lines, then one a second.
pub struct Throttle(Mutex<(f64, Option<Instant>, u64)>);

impl Throttle {
    pub const fn new() -> Self {
        Self(Mutex::new((BURST, None, 0)))
    }

    /// Calls `log` if there is room, with how many lines were held back before this one.
    pub fn run(&self, log: impl FnOnce(Option<u64>)) {
        let mut state = self.0.lock();
        let (room, last, held_back) = &mut *state;
        let earned = last.replace(Instant::now()).map_or(0.0, |last| last.elapsed().as_secs_f64());
        *room = (*room + earned).min(BURST);
        if *room < 1.0 {
            *held_back += 1;
        } else {
            *room -= 1.0;
            log(Some(std::mem::take(held_back)).filter(|count| *count > 0));
        }
    }
}

/// Remembers the last problem, so that one that lasts is logged once.
#[derive(Default)]
pub struct Latest(Option<String>);

impl Latest {
    pub fn is_new(&mut self, problem: &str) -> bool {
        self.0.replace(problem.to_owned()).as_deref() != Some(problem)
    }

    /// True if there was a problem.
    pub fn clear(&mut self) -> bool {
        self.0.take().is_some()
    }
}
