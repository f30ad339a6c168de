//! Keeping the accounts in step with their files.

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use arc_swap::ArcSwap;
use secrecy::ExposeSecret;

use crate::config::fault::Faults;
use crate::config::reload::{Change, Reloader};
use crate::config::scan::Target;
use crate::config::setting;
use crate::config::source::Source;
use crate::stripe::accounts::{self, Accounts, DEFAULT, parse_secrets};
use crate::stripe::signature::Key;
use crate::telemetry::metrics;
use crate::text::some_of;

/// The signing secrets of the default account.
pub fn default_keys(source: &mut Source) -> Option<Arc<[Key]>> {
    let secrets = source.secret(setting::STRIPE_WEBHOOK_SECRET)?;
    let name = setting::STRIPE_WEBHOOK_SECRET.name;
    let parsed = parse_secrets(secrets.expose_secret(), Faults::of(Path::new(name)));
    parsed
        .map_err(|faults| faults.list.iter().for_each(|fault| source.fault(format!("{name}: {}", fault.message))))
        .ok()
}

pub struct LiveAccounts {
    pub current: Arc<ArcSwap<Accounts>>,
    reloader: Option<Reloader>,
    broken: HashSet<PathBuf>,
}

impl LiveAccounts {
    pub fn open(folder: Option<PathBuf>, default_keys: Option<Arc<[Key]>>) -> anyhow::Result<Self> {
        let accounts = Accounts::from_iter(default_keys.map(|keys| (DEFAULT.to_owned(), keys)));
        let mut live =
            Self { current: Arc::new(ArcSwap::from_pointee(accounts)), reloader: None, broken: HashSet::new() };
        if let Some(folder) = folder {
            let (reloader, files) = Reloader::open(Target::Folder(folder, accounts::is_account_file))?;
            live.reloader = Some(reloader);
            live.apply(files, "accounts loaded");
            // One tenant's bad file must not stop the others, but a router that can verify nothing is a mistake.
            anyhow::ensure!(
                live.broken.is_empty() || !live.current.load().is_empty(),
                "no file in ACCOUNTS_DIR holds a usable secret"
            );
        }
        Ok(live)
    }

    pub async fn run(mut self) {
        while let Some(reloader) = &mut self.reloader {
            match reloader.changed().await {
                Ok(changes) => self.apply(changes, "accounts reloaded"),
                Err(faults) => {
                    faults.log("accounts not reloaded: keeping the last good ones");
                    metrics::get().reloaded("accounts", false);
                }
            }
        }
    }

    fn apply(&mut self, changes: Vec<Change>, message: &str) {
        let mut all = Accounts::clone(&self.current.load());
        let mut differences = Vec::new();
        for Change { path, content } in changes {
            let name = accounts::name_of(&path);
            self.broken.remove(&path);
            match content.map(|content| accounts::parse_file(&path, &content)) {
                Some(Ok(keys)) => differences
                    .push(format!("{} {name}", all.insert(name.clone(), keys).map_or("added", |_| "read again"))),
                Some(Err(faults)) => {
                    let known = name != DEFAULT && all.contains_key(&name);
                    faults.log(if known {
                        "account not reloaded: keeping its last good secrets"
                    } else {
                        "account is off: its file is invalid"
                    });
                    self.broken.insert(path);
                }
                None if name != DEFAULT => differences.extend(all.remove(&name).map(|_| format!("removed {name}"))),
                None => {}
            }
        }
        let accounts = all.len();
        self.current.store(Arc::new(all));
        metrics::get().reloaded("accounts", self.broken.is_empty());
        if !differences.is_empty() {
            tracing::info!(accounts, changes = some_of(differences, 20), "{message}");
        }
    }
}
