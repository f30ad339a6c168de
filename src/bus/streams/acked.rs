//! The sequences of the messages that this process has stored or parked with a record, so that its scan need not read them.

use std::collections::HashMap;

use parking_lot::Mutex;

/// Past this the rest are left out, and so are scanned.
const MAX_RUNS: usize = 4096;

/// By stream, the first and last sequence of each run.
#[derive(Default)]
pub struct Acked(Mutex<HashMap<String, Vec<(u64, u64)>>>);

impl Acked {
    pub fn add(&self, stream: &str, seq: u64) {
        let mut streams = self.0.lock();
        let Some(runs) = streams.get_mut(stream) else {
            streams.insert(stream.to_owned(), vec![(seq, seq)]);
            return;
        };
        let has_room = runs.len() < MAX_RUNS;
        match runs.last_mut() {
            Some((_, last)) if *last + 1 == seq => *last = seq,
            _ if has_room => runs.push((seq, seq)),
            _ => {}
        }
    }

    /// The end of the unbroken run that follows `seq`, or `seq` itself. It forgets what it knew of the stream.
    pub fn skip(&self, stream: &str, seq: u64) -> u64 {
        let mut runs = self.0.lock().remove(stream).unwrap_or_default();
        runs.sort_unstable();
        runs.into_iter().fold(seq, |end, (first, last)| if first <= end + 1 { end.max(last) } else { end })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_message_of_another_process_is_never_skipped() {
        let acked = Acked::default();
        [4, 6, 5, 7, 9, 10].into_iter().for_each(|seq| acked.add("a", seq));
        acked.add("b", 8);
        assert_eq!((acked.skip("a", 3), acked.skip("b", 3), acked.skip("a", 8)), (7, 3, 8));
    }
}
