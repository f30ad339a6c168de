//! `accounts rekey`.

use std::collections::BTreeSet;
use std::path::PathBuf;

use anyhow::{bail, ensure};
use secrecy::ExposeSecret;
use serde::Serialize;
use serde_json::json;

use super::output::Format;
use crate::config::decode::decode;
use crate::config::fault::Faults;
use crate::config::keyring::key_ids_in;
use crate::config::scan::{self, Files, Target};
use crate::config::source::Source;
use crate::config::{setting, settings};
use crate::delivery::folder::{self, Folder};
use crate::ops::Ops;
use crate::stripe::accounts::is_account_file;
use crate::text::{count, some_of};

/// Encrypt the stored accounts with the first key in SECRETS_KEY, and say which keys can go
#[derive(clap::Args)]
#[command(after_help = "\
Run it with the routers' own settings, once every router has the new key first. It also looks for enc: values in
variables, ACCOUNTS_DIR and DESTINATIONS_DIR, and fails while anything still needs an old key.

Example:
  SECRETS_KEY=$NEW,$OLD stripe-router accounts rekey")]
pub struct Args {
    /// Say what needs each key, and change nothing
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    format: Format,
}

#[derive(Serialize)]
struct KeyUse<'a> {
    id: &'a str,
    /// How many stored accounts need it.
    accounts: usize,
    /// The variables and files whose values need it.
    places: BTreeSet<&'a str>,
    can_go: bool,
}

pub async fn run(args: &Args, ops: &Ops, source: &Source) -> anyhow::Result<()> {
    ensure!(source.keyring.newest().is_some(), "SECRETS_KEY is not set: give the new key, a comma, and the old one");
    let places = places(source)?;
    let rekeyed = if args.dry_run { 0 } else { ops.accounts.rekey().await? };
    let key_use = |(position, id)| {
        let places: BTreeSet<&str> = places.iter().filter(|(_, key)| key == id).map(|(place, _)| &**place).collect();
        let accounts = ops.accounts.under_key(id).len();
        KeyUse { id, accounts, can_go: position > 0 && accounts == 0 && places.is_empty(), places }
    };
    let keys: Vec<KeyUse> = source.keyring.ids().enumerate().map(key_use).collect();
    let mut lines = Vec::from_iter((!args.dry_run).then(|| format!("{} encrypted anew", count(rekeyed, "account"))));
    for (KeyUse { id, accounts, places, can_go }, number) in keys.iter().zip(1..) {
        let users = some_of([&*count(*accounts, "stored account")].into_iter().chain(places.iter().copied()), 10);
        lines.push(match (number, can_go) {
            (1, _) => format!("key 1 ({id}) is the newest, and is used by {users}"),
            (_, true) => format!("key {number} ({id}) can go"),
            (_, false) => format!("key {number} ({id}) is still needed by {users}"),
        });
    }
    args.format.print(&json!({"dry_run": args.dry_run, "rekeyed": rekeyed, "keys": keys}), lines)?;
    if let Some(trouble) = ops.bus.accounts.trouble() {
        bail!(trouble);
    }
    ensure!(
        keys.iter().skip(1).all(|key| key.can_go),
        "an old key is still needed: `accounts rekey` renews stored accounts, and `encrypt` makes a new enc: value"
    );
    Ok(())
}

/// Each variable or file that holds an `enc:` value, with the id of that value's key.
fn places(source: &Source) -> anyhow::Result<BTreeSet<(String, String)>> {
    let scan = |target: Target| target.scan(&Files::new()).map_err(|cause| Faults::whole_file(target.path(), cause));
    let named = setting::FLAGS.iter().filter(|setting| setting.value == "FILE");
    let mut files: BTreeSet<PathBuf> =
        named.filter_map(|setting| source.given(*setting)).map(PathBuf::from).filter(|file| file.is_file()).collect();
    if let Some(path) = settings::folder(source, setting::ACCOUNTS_DIR) {
        files.extend(scan(Target::Folder(path, is_account_file))?.into_keys());
    }
    if let Some(target) = folder::target(source) {
        files.extend(Folder::read_once(&target, source.keyring.clone())?.0.referenced.keys().cloned());
        if matches!(target, Target::Folder(..)) {
            files.extend(scan(target)?.into_keys());
        }
    }
    let mut places = BTreeSet::new();
    let mut add = |place: &str, text: &str| places.extend(key_ids_in(text).map(|key| (place.into(), key.into())));
    source.variables().for_each(|(name, value)| add(&name, value.expose_secret()));
    if let Some(text) = source.given(setting::DESTINATIONS_YAML) {
        // It may be a flag.
        add(setting::DESTINATIONS_YAML.name, &text);
    }
    for file in files {
        // A file that cannot be read may hold anything.
        let bytes = scan::read_ordinary(&file).map_err(|cause| Faults::whole_file(&file, cause))?;
        add(&file.display().to_string(), &decode(&bytes));
    }
    Ok(places)
}
