//! How many of each account's bytes in our own stream lie above the floor of their subject. No I/O and no clock.
//!
//! Messages are added up in runs, so that memory does not grow with a backlog. A run counts whole until its last
//! message is done, which errs on the high side.

use std::collections::HashMap;

use super::amounts::Amounts;

/// The most that the runs of one subject and account can be off is about this part of their bytes.
const RUNS: u64 = 32;

#[derive(Clone, Copy)]
struct Run {
    last_seq: u64,
    bytes: u64,
}

/// By subject and account, oldest first. Messages that are no account's have an empty one.
#[derive(Default)]
pub(in crate::bus) struct Runs(HashMap<(String, String), Vec<Run>>);

impl Runs {
    pub fn add(&mut self, subject: String, account: String, seq: u64, bytes: u64) {
        let runs = self.0.entry((subject, account)).or_default();
        runs.push(Run { last_seq: seq, bytes });
        shorten(runs);
    }

    pub fn extend(&mut self, later: Self) {
        for (key, later) in later.0 {
            let runs = self.0.entry(key).or_default();
            runs.extend(later);
            shorten(runs);
        }
    }

    /// `done` gives the floor of a subject and an account, and messages before `first_seq` have left the stream.
    pub fn undelivered(&mut self, first_seq: u64, done: impl Fn(&str, &str) -> u64) -> Amounts {
        let mut amounts = Amounts::default();
        self.0.retain(|(subject, account), runs| {
            runs.retain(|run| run.last_seq >= first_seq);
            let floor = done(subject, account);
            let delivered = runs.partition_point(|run| run.last_seq <= floor);
            amounts.add(account, runs[delivered..].iter().map(|run| run.bytes).sum());
            // They are kept, as one, since a new consumer lowers the floor again.
            if let Some(last) = delivered.checked_sub(1) {
                runs[last].bytes += runs[..last].iter().map(|run| run.bytes).sum::<u64>();
                runs.drain(..last);
            }
            !runs.is_empty()
        });
        amounts
    }
}

/// Joins neighbours that are small. The first run is left alone, as it may stand for all that was delivered.
fn shorten(runs: &mut Vec<Run>) {
    if runs.len() as u64 > 4 * RUNS {
        let mut rest = runs.split_off(1);
        let most = rest.iter().map(|run| run.bytes).sum::<u64>() / RUNS;
        rest.dedup_by(|later, earlier| {
            let is_small = earlier.bytes + later.bytes <= most;
            if is_small {
                *earlier = Run { last_seq: later.last_seq, bytes: earlier.bytes + later.bytes };
            }
            is_small
        });
        runs.extend(rest);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_backlog_takes_little_memory_and_is_never_counted_too_low() {
        let mut runs = Runs::default();
        for seq in 1..=100_000 {
            runs.add("subject".into(), "acme".into(), seq, 10);
        }
        assert!(runs.0.values().all(|runs| runs.len() as u64 <= 4 * RUNS));
        for floor in [0, 1, 33_333, 99_990, 100_000] {
            let exact = 10 * (100_000 - floor);
            let counted = runs.undelivered(1, |_, _| floor).of("acme");
            assert!((exact..=exact + 1_000_000 / RUNS).contains(&counted), "{counted} above {floor}");
        }
        assert_eq!(runs.undelivered(1, |_, _| 100_000).all, 0);
        assert_eq!(runs.undelivered(1, |_, _| 0).all, 1_000_000);
        assert_eq!(runs.undelivered(100_001, |_, _| 0).all, 0);
    }
}
