//! Results on stdout, and progress on a terminal. Text from an event cannot drive the terminal.

use std::io::{self, Write};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde::Serialize;

use crate::text::{is_unprintable, printable};

#[derive(clap::Args)]
pub struct Format {
    /// Print JSON
    #[arg(long)]
    pub json: bool,
}

impl Format {
    /// The result as JSON, or else in these words.
    pub fn print(&self, result: &impl Serialize, lines: impl IntoIterator<Item = String>) -> anyhow::Result<()> {
        Ok(if self.json { json(result) } else { lines.into_iter().try_for_each(line) }?)
    }
}

pub fn line(text: impl AsRef<str>) -> io::Result<()> {
    writeln!(io::stdout(), "{}", printable(text.as_ref()))
}

/// On stderr, for what is not the result.
pub fn note(text: impl AsRef<str>) {
    let _ = writeln!(io::stderr(), "{}", printable(text.as_ref()));
}

pub fn json(value: &impl Serialize) -> io::Result<()> {
    let mut text = serde_json::to_string(value)?;
    if text.contains(is_unprintable) {
        let escape = |c: char| if is_unprintable(c) { format!("\\u{:04x}", u32::from(c)) } else { c.to_string() };
        text = text.chars().map(escape).collect();
    }
    writeln!(io::stdout(), "{text}")
}

/// Draws on stderr if that is a terminal, and clears itself when dropped.
pub fn progress() -> impl Fn(&'static str, u64) + Sync {
    let style = ProgressStyle::with_template("{spinner} {msg}: {human_pos} events, {elapsed}")
        .unwrap_or_else(|_| ProgressStyle::default_spinner());
    let bar = ProgressBar::new_spinner().with_style(style).with_finish(ProgressFinish::AndClear);
    move |step, count| {
        if !bar.is_hidden() {
            if bar.message() != step {
                bar.set_message(step);
            }
            bar.set_position(count);
        }
    }
}
