//! `encrypt`.

use std::io::{IsTerminal, Read};

use anyhow::{Context, ensure};
use secrecy::{ExposeSecret, SecretString};

use super::event_args::account_name;
use super::output;
use crate::config::decode::decode;
use crate::config::keyring::{Binding, is_encrypted};
use crate::config::source::Source;
use crate::ops::accounts::request::MAX_BYTES;

/// Turn a secret on stdin into an enc: value, which works wherever a secret does
#[derive(clap::Args)]
#[command(after_help = "\
It encrypts with the first key in SECRETS_KEY. To make a key: openssl rand -hex 32

Examples:
  stripe-router encrypt < shop.token
  stripe-router encrypt --account acme < acme.secret > accounts/acme")]
pub struct Args {
    /// Let the value open only among this account's secrets
    #[arg(long, value_name = "NAME", value_parser = account_name)]
    account: Option<String>,
}

pub fn run(args: &Args, mut source: Source) -> anyhow::Result<()> {
    source.finish()?;
    ensure!(source.keyring.newest().is_some(), "SECRETS_KEY is not set: make a key with `openssl rand -hex 32`");
    let secret = read_secrets()?;
    ensure!(!is_encrypted(secret.expose_secret()), "stdin holds an enc: value already: give the secret itself");
    let binding = args.account.as_deref().map_or(Binding::Anywhere, Binding::Account);
    Ok(output::line(source.keyring.encrypt(secret.expose_secret(), binding)?)?)
}

/// From stdin, which unlike an argument shows in no list of processes and no shell's history.
pub fn read_secrets() -> anyhow::Result<SecretString> {
    if std::io::stdin().is_terminal() {
        output::note("Paste the secret, then press Enter and Ctrl-D.");
    }
    let mut bytes = Vec::new();
    std::io::stdin().take(MAX_BYTES as u64 + 1).read_to_end(&mut bytes).context("cannot read stdin")?;
    ensure!(bytes.len() <= MAX_BYTES, "stdin holds more than {} KiB", MAX_BYTES >> 10);
    let text = decode(&bytes);
    ensure!(!text.trim().is_empty(), "stdin is empty: give the secret there");
    Ok(text.trim().into())
}
