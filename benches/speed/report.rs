//! Statistics and Markdown tables.

use std::time::Duration;

/// A heading, with any unit after a comma, and how to read that figure from a sample.
pub type Column<S> = (&'static str, fn(&S) -> Option<f64>);

/// A contender's samples, one for each round.
pub struct Row<S> {
    pub label: String,
    pub samples: Vec<S>,
}

pub fn millis(time: Duration) -> f64 {
    time.as_secs_f64() * 1e3
}

pub fn micros_each(time: Duration, events: usize) -> f64 {
    time.as_secs_f64() * 1e6 / events as f64
}

pub fn per_second(events: usize, time: Duration) -> f64 {
    events as f64 / time.as_secs_f64()
}

/// By nearest rank, in milliseconds.
pub fn p50_and_p99(latencies: &mut [Duration]) -> (f64, f64) {
    latencies.sort_unstable();
    let percentile = |percent: usize| {
        let rank = (latencies.len() * percent).div_ceil(100);
        latencies[..rank].last().map_or(f64::NAN, |&time| millis(time))
    };
    (percentile(50), percentile(99))
}

/// Prints the median of each figure, with its range.
pub fn figures<S>(rows: &[Row<S>], columns: &[Column<S>]) {
    head("", columns.iter().map(|(heading, _)| *heading));
    for row in rows {
        let cell = |(_, read): &Column<S>| summary(row.samples.iter().filter_map(read), "");
        line(&row.label, columns.iter().map(cell));
    }
    println!();
}

/// Prints the other rows as ratios to `reference`. Each ratio is taken within a round, because a
/// machine's speed drifts by more than the differences that matter.
pub fn ratios<S>(rows: &[Row<S>], reference: &Row<S>, columns: &[Column<S>]) {
    let without_unit = |(heading, _): &Column<S>| heading.split(',').next().unwrap_or(heading);
    head(&format!("Ratio to: {}", reference.label), columns.iter().map(without_unit));
    for row in rows.iter().filter(|row| !std::ptr::eq(*row, reference)) {
        let cell = |(_, read): &Column<S>| {
            let rounds = row.samples.iter().zip(&reference.samples);
            summary(rounds.filter_map(|(own, other)| Some(read(own)? / read(other)?)), "×")
        };
        line(&row.label, columns.iter().map(cell));
    }
    println!();
}

pub fn head<'a>(corner: &str, headings: impl ExactSizeIterator<Item = &'a str>) {
    let count = headings.len();
    line(corner, headings.map(String::from));
    println!("|---|{}", "---:|".repeat(count));
}

pub fn line(label: &str, cells: impl Iterator<Item = String>) {
    println!("| {label} | {} |", cells.collect::<Vec<_>>().join(" | "));
}

fn summary(values: impl Iterator<Item = f64>, unit: &str) -> String {
    let mut values: Vec<_> = values.filter(|value| value.is_finite()).collect();
    values.sort_by(f64::total_cmp);
    match values[..] {
        [] => String::new(),
        [only] => format!("{}{unit}", number(only)),
        [lowest, .., highest] => {
            let median = values[(values.len() - 1) / 2].midpoint(values[values.len() / 2]);
            format!("{}{unit} ({}–{})", number(median), number(lowest), number(highest))
        }
    }
}

/// With the decimals that its size deserves.
pub fn number(value: f64) -> String {
    match value {
        ..10.0 => format!("{value:.2}"),
        10.0..100.0 => format!("{value:.1}"),
        _ => whole(value.round() as usize),
    }
}

/// With commas between the thousands.
pub fn whole(value: usize) -> String {
    match value {
        ..1000 => value.to_string(),
        _ => format!("{},{:03}", whole(value / 1000), value % 1000),
    }
}
