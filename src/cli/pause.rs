//! `pause` and `resume`.

use serde_json::json;

use super::output::Format;
use super::session::{self, Routes};
use crate::config::source::Source;

#[derive(clap::Args)]
pub struct Args {
    /// The destination: its file's name, without the ending
    name: String,
    #[command(flatten)]
    format: Format,
}

pub async fn run(args: &Args, paused: bool, source: Source) -> anyhow::Result<()> {
    let name = args.name.trim();
    let changed = session::open(source, Routes::Helpful).await?.destinations.set_paused(name, paused).await?;
    let words = match (paused, changed) {
        (true, true) => format!("{name} is paused: attempts under way finish, and events queue until `resume`"),
        (true, false) => format!("{name} was already paused"),
        (false, true) => format!("{name} is resumed"),
        (false, false) => format!("{name} was not paused"),
    };
    args.format.print(&json!({"name": name, "paused": paused, "changed": changed}), [words])
}
