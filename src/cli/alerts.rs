//! `alerts`.

use anyhow::ensure;
use serde_json::json;

use super::output::Format;
use crate::config::alerts::AlertSettings;
use crate::config::setting;
use crate::config::source::Source;
use crate::ops::alerts::{Heartbeat, Message, Receiver};
use crate::text::count;

/// Try the settings for alerts
#[derive(clap::Args)]
#[command(after_help = "Example:\n  stripe-router alerts test")]
pub struct Args {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Send a sample to ALERT_URL and ALERT_EMAIL, and a heartbeat to HEARTBEAT_URL
    #[command(after_help = "\
It needs no NATS, and exits with 1 if a receiver does not accept it.

Example:
  ALERT_URL=https://hooks.slack.com/services/… stripe-router alerts test")]
    Test(Format),
}

pub async fn run(args: Args, mut source: Source) -> anyhow::Result<()> {
    let Command::Test(format) = args.command;
    let settings = AlertSettings::read(&mut source);
    source.finish()?;
    let namespace = source.text(setting::NATS_NAMESPACE).unwrap_or_default();
    let sample = Message::sample(&namespace, settings.console.as_deref());
    let mut results = Vec::new();
    for receiver in Receiver::all(&settings)? {
        results.push((receiver.setting(), receiver.send(&sample).await.err()));
    }
    if let Some(heartbeat) = Heartbeat::new(&settings)? {
        results.push((Heartbeat::SETTING, heartbeat.send().await.err()));
    }
    ensure!(!results.is_empty(), "there is nobody to tell: set ALERT_URL, or ALERT_EMAIL and SMTP_URL");
    for (setting, error) in &results {
        let words = format!("{setting}: {}", error.as_deref().unwrap_or("sent"));
        format.print(&json!({"to": setting, "sent": error.is_none(), "error": error}), [words])?;
    }
    let failed = results.iter().filter(|(_, error)| error.is_some()).count();
    ensure!(failed == 0, "{} did not accept it", count(failed, "receiver"));
    Ok(())
}
