//! Asking before something is deleted.

use std::io::{IsTerminal, Write};

use anyhow::ensure;

use crate::text::printable;

/// Fails unless someone at a terminal says yes.
pub fn ask(question: &str) -> anyhow::Result<()> {
    ensure!(std::io::stdin().is_terminal(), "nothing was changed: this deletes for good, so add --yes");
    write!(std::io::stderr(), "{} [y/N] ", printable(question))?;
    let mut answer = String::new();
    std::io::stdin().read_line(&mut answer)?;
    ensure!(matches!(answer.trim().to_ascii_lowercase().as_str(), "y" | "yes"), "nothing was changed");
    Ok(())
}
