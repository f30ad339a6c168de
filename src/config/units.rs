//! Durations, sizes and moments as people write them.

use std::time::Duration;

use bytesize::ByteSize;

use crate::clock::{DAY, Time};

const CENTURY: Duration = Duration::from_secs(100 * 365 * 86_400);

pub fn duration(text: &str) -> Result<Duration, String> {
    match humantime::parse_duration(text.trim()) {
        // `10M` is ten months to the parser and ten minutes to most writers.
        Ok(_) if text.trim().ends_with('M') => Err("write minutes as `m`, and months in days".into()),
        Ok(span) if span <= CENTURY => Ok(span),
        Ok(_) => Err("a duration may be 100 years at most".into()),
        Err(_) => Err("expected a duration with its unit, such as 30s, 10m or 7d".into()),
    }
}

pub fn positive_duration(text: &str) -> Result<Duration, String> {
    let span = duration(text)?;
    if span < Duration::from_millis(1) {
        return Err("expected a duration above zero".into());
    }
    Ok(span)
}

pub fn size(text: &str) -> Result<u64, String> {
    // The parser would round `1.5`, whose unit is missing, down to one byte.
    let lacks_unit = text.contains('.') && !text.contains(char::is_alphabetic);
    let bytes = text.trim().parse().ok().map(|ByteSize(bytes)| bytes).filter(|_| !lacks_unit);
    bytes
        .filter(|bytes| (1..1 << 62).contains(bytes))
        .ok_or_else(|| "expected a size above zero, such as 1048576, 512KiB or 2GiB".into())
}

pub fn flag(text: &str) -> Result<bool, String> {
    match text.trim().to_ascii_lowercase().as_str() {
        "true" | "1" | "yes" | "on" => Ok(true),
        "false" | "0" | "no" | "off" => Ok(false),
        _ => Err("expected true or false".into()),
    }
}

pub fn number(text: &str, max: usize) -> Result<usize, String> {
    let parsed = text.trim().parse().ok().filter(|n| (1..=max).contains(n));
    parsed.ok_or_else(|| format!("expected a whole number from 1 to {max}"))
}

/// A moment, given as how long ago it was or as a date or time in UTC.
pub fn moment(text: &str) -> Result<Time, String> {
    let text = text.trim();
    duration(text)
        .map(|ago| Time::now().minus(ago))
        .or_else(|_| text.parse())
        .or_else(|_| format!("{}:00", text.trim_end_matches('Z')).parse())
        .or_else(|_| day(text))
        .map_err(|_| "expected a duration such as 2h or 7d, or a UTC time such as 2026-01-31T09:00:00Z".into())
}

/// The same for the end of a span, where a date stands for its whole day.
pub fn last_moment(text: &str) -> Result<Time, String> {
    day(text.trim()).map(|start| start.plus(DAY - Duration::from_millis(1))).or_else(|_| moment(text))
}

fn day(date: &str) -> Result<Time, humantime::TimestampError> {
    format!("{date}T00:00:00Z").parse()
}

#[test]
fn a_size_may_have_a_fraction_only_with_its_unit() {
    assert_eq!(["1.5GiB", " 2 kb", "1048576"].map(size), [Ok(3 << 29), Ok(2000), Ok(1 << 20)]);
    for text in ["1.5", "1.000", "1,5GiB", "0", "-1", "MiB", "99999999999TiB"] {
        assert!(size(text).is_err(), "{text}");
    }
}
