//! One line a log event, as JSON or text, on stderr. A value can never break out of its line.

use std::cell::RefCell;
use std::fmt;
use std::io::{IsTerminal, Write};

use tracing::field::{Field, Visit};
use tracing::level_filters::LevelFilter;
use tracing::{Event, Subscriber};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};
use tracing_subscriber::util::SubscriberInitExt;

use super::log_writer;
pub use super::log_writer::flush;
use crate::clock::Time;
use crate::config::setting;
use crate::config::source::Source;
use crate::text::{clip, is_unprintable, printable};

const MAX_VALUE_BYTES: usize = 2048;

/// Starts logging at `level`, unless `RUST_LOG` says otherwise.
pub fn start(source: &mut Source, level: LevelFilter) {
    let json = source.parse(setting::LOG_FORMAT, |text| match text.to_ascii_lowercase().as_str() {
        "json" => Ok(true),
        "text" => Ok(false),
        _ => Err("expected text or json".into()),
    });
    let asked = source.parse(setting::RUST_LOG, |text| text.parse::<Targets>().map_err(|error| error.to_string()));
    let asked = asked.unwrap_or_else(|| Targets::new().with_default(level));
    // Libraries stay silent whatever RUST_LOG says: their debug lines hold URLs, passwords and bodies.
    let ours = env!("CARGO_CRATE_NAME");
    let filter = Targets::new()
        .with_target(ours, asked.default_level().unwrap_or(LevelFilter::ERROR))
        .with_targets(asked.into_iter().filter(|(target, _)| target.starts_with(ours)));
    let json = json.unwrap_or_else(|| !std::io::stderr().is_terminal());
    log_writer::start();
    tracing_subscriber::registry().with(filter).with(Lines { json }).init();
}

struct Lines {
    json: bool,
}

impl<S: Subscriber> Layer<S> for Lines {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        thread_local!(static LINE: RefCell<(Vec<u8>, Time, String)> = RefCell::default());
        LINE.with_borrow_mut(|(out, time, time_text)| {
            // Under load many lines share a millisecond, and writing the time out is the dearest part of each.
            let now = Time::now();
            if std::mem::replace(time, now) != now {
                *time_text = now.to_string();
            }
            let level = event.metadata().level().as_str();
            let parts = match self.json {
                true => [r#"{"time":""#, time_text, r#"","level":""#, level, "\""],
                false => ["", time_text, " ", level, &"     "[level.len()..]],
            };
            out.clear();
            parts.iter().for_each(|part| out.extend_from_slice(part.as_bytes()));
            event.record(&mut Fields { out, json: self.json });
            out.extend_from_slice(if self.json { b"}\n" } else { b"\n" });
            log_writer::push(out);
        });
    }
}

struct Fields<'a> {
    out: &'a mut Vec<u8>,
    json: bool,
}

impl Fields<'_> {
    fn name(&mut self, field: &Field) {
        let parts = match (self.json, field.name()) {
            (true, name) => [",\"", name, "\":"],
            (false, "message") => [" ", "", ""],
            (false, name) => [" ", name, "="],
        };
        for part in parts {
            self.out.extend_from_slice(part.as_bytes());
        }
    }

    fn bare(&mut self, field: &Field, value: impl fmt::Display) {
        self.name(field);
        let _ = write!(self.out, "{value}");
    }
}

impl Visit for Fields<'_> {
    fn record_str(&mut self, field: &Field, value: &str) {
        self.name(field);
        let value = clip(value, MAX_VALUE_BYTES);
        if self.json {
            // JSON escapes the ASCII controls itself, and passes the others on to a terminal.
            let plain = value.is_ascii() || !value.chars().any(is_unprintable);
            let value = if plain { value.as_ref().into() } else { printable(&value) };
            let _ = serde_json::to_writer(&mut *self.out, &value);
        } else if field.name() == "message" || !(value.is_empty() || value.contains([' ', '"', '='])) {
            self.out.extend_from_slice(printable(&value).as_bytes());
        } else {
            let _ = write!(self.out, "{value:?}");
        }
    }

    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        self.record_str(field, &format!("{value:?}"));
    }

    fn record_u64(&mut self, field: &Field, value: u64) {
        self.bare(field, value);
    }

    fn record_i64(&mut self, field: &Field, value: i64) {
        self.bare(field, value);
    }

    fn record_bool(&mut self, field: &Field, value: bool) {
        self.bare(field, value);
    }
}
