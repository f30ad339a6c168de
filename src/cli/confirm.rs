//! Asking before something is deleted.

use std::io::{IsTerminal, Write};

use anyhow::ensure;

use super::output::{self, Format};
use crate::ops::Ops;
use crate::text::printable;

/// The flags of `discard` and `erase`.
#[derive(clap::Args)]
pub struct Deletion {
    /// Count, and change nothing
    #[arg(long)]
    pub dry_run: bool,
    /// Do not ask
    #[arg(long)]
    yes: bool,
    #[command(flatten)]
    pub format: Format,
}

impl Deletion {
    /// Also warns if the events could come back.
    pub async fn must_ask(&self, ops: &Ops) -> anyhow::Result<bool> {
        if !ops.query.has_ledger().await? {
            output::note("There is no ledger, so a repeat from Stripe or a backfill can bring these events back.");
        }
        Ok(!self.dry_run && !self.yes)
    }
}

/// Fails unless someone at a terminal says yes.
pub fn ask(question: &str) -> anyhow::Result<()> {
    ensure!(std::io::stdin().is_terminal(), "nothing was changed: this deletes for good, so add --yes");
    write!(std::io::stderr(), "{} [y/N] ", printable(question))?;
    let mut answer = String::new();
    std::io::stdin().read_line(&mut answer)?;
    ensure!(matches!(answer.trim().to_ascii_lowercase().as_str(), "y" | "yes"), "nothing was changed");
    Ok(())
}
