//! Which span of a list to check next. Stripe's lists are neither in order nor consistent at once, so there is no
//! cursor: the spans end some minutes ago, and each pass goes over the end of the last one again.

use std::time::Duration;

use crate::bus::records::reconciled::ListProgress;
use crate::clock::Time;

const MIN_OVERLAP: Duration = Duration::from_secs(30 * 60);
/// After a gap, the position is stored this often.
const MAX_SPAN: Duration = Duration::from_secs(12 * 3600);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Window {
    pub from: Time,
    /// Events before this have been checked once already.
    pub checked: Time,
    pub until: Time,
}

/// The windows of one pass, oldest first. Nothing before `floor` or after `end` may be checked.
pub fn windows(progress: &ListProgress, every: Duration, floor: Time, end: Time) -> Vec<Window> {
    let mut checked = progress.checked.max(floor);
    let mut from = progress.checked.minus(every.max(MIN_OVERLAP)).max(progress.since).max(floor);
    let mut windows = Vec::new();
    while checked < end {
        let until = end.min(checked.plus(MAX_SPAN));
        windows.push(Window { from, checked, until });
        (from, checked) = (until, until);
    }
    windows
}

#[cfg(test)]
mod tests {
    use super::*;

    fn minutes(since: i64, checked: i64, floor: i64, end: i64) -> Vec<[i64; 2]> {
        let at = |minutes: i64| Time::from_secs(60 * minutes);
        let progress = ListProgress { since: at(since), checked: at(checked), ..ListProgress::default() };
        let all = windows(&progress, Duration::from_secs(900), at(floor), at(end));
        all.iter().map(|window| [window.from, window.until].map(|time| time.secs() / 60)).collect()
    }

    #[test]
    fn a_pass_overlaps_the_last_one_but_never_goes_before_the_start_or_the_floor() {
        assert_eq!(minutes(100, 100, 0, 95), [[0; 2]; 0]);
        assert_eq!(minutes(100, 110, 0, 125), [[100, 125]]);
        assert_eq!(minutes(100, 200, 0, 215), [[170, 215]]);
        assert_eq!(minutes(100, 200, 1000, 2000), [[1000, 1720], [1720, 2000]]);
    }
}
