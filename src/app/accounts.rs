//! Keeping the accounts in step with their files.

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::pin::pin;
use std::sync::Arc;

use arc_swap::ArcSwap;
use futures_util::{Stream, StreamExt, stream};
use secrecy::ExposeSecret;

use crate::config::decode::decode;
use crate::config::fault::Faults;
use crate::config::reload::{Change, Reloader};
use crate::config::scan::Target;
use crate::config::source::Source;
use crate::config::{setting, settings};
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
    /// Of `ACCOUNTS_DIR`.
    folder: Option<Reloader>,
    /// Of `STRIPE_WEBHOOK_SECRET_FILE`.
    default_file: Option<Reloader>,
    /// The files whose last good secrets are in use.
    broken: HashSet<PathBuf>,
}

impl LiveAccounts {
    pub fn open(source: &Source, default_keys: Option<Arc<[Key]>>) -> anyhow::Result<Self> {
        let accounts = Accounts::from_iter(default_keys.map(|keys| (DEFAULT.to_owned(), keys)));
        let current = Arc::new(ArcSwap::from_pointee(accounts));
        let mut live = Self { current, folder: None, default_file: None, broken: HashSet::new() };
        // A pipe, as from `<(…)`, can be read only once.
        let file = source.given(setting::STRIPE_WEBHOOK_SECRET.file).map(PathBuf::from).filter(|file| file.is_file());
        if let Some(file) = file {
            let (reloader, files) = Reloader::open(Target::File(file))?;
            live.default_file = Some(reloader);
            live.apply_default(files, "signing secrets loaded");
        }
        if let Some(folder) = settings::folder(source, setting::ACCOUNTS_DIR) {
            let (reloader, files) = Reloader::open(Target::Folder(folder, accounts::is_account_file))?;
            live.folder = Some(reloader);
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
        let (mut folder, mut default_file) =
            (pin!(changes(self.folder.take())), pin!(changes(self.default_file.take())));
        loop {
            tokio::select! {
                Some(changes) = folder.next() => match changes {
                    Ok(changes) => self.apply(changes, "accounts reloaded"),
                    Err(faults) => {
                        faults.log("accounts not reloaded: keeping the last good ones");
                        metrics::get().reloaded("accounts", false);
                    }
                },
                Some(changes) = default_file.next() => {
                    self.apply_default(changes.unwrap_or_default(), "signing secrets reloaded");
                }
                else => return,
            }
        }
    }

    fn apply_default(&mut self, mut changes: Vec<Change>, message: &str) {
        let Some(Change { content: Some(content), .. }) = changes.pop() else { return };
        let name = Path::new(setting::STRIPE_WEBHOOK_SECRET.file.name);
        let bytes = content.map_err(|cause| Faults::whole_file(name, cause));
        match bytes.and_then(|bytes| parse_secrets(&decode(&bytes), Faults::of(name))) {
            Ok(keys) => {
                let (mut all, secrets) = (Accounts::clone(&self.current.load()), keys.len());
                all.insert(DEFAULT.to_owned(), keys);
                self.current.store(Arc::new(all));
                self.broken.remove(name);
                tracing::info!(secrets, "{message}");
            }
            Err(faults) => {
                faults.log("signing secrets not reloaded: keeping the last good ones");
                self.broken.insert(name.to_owned());
            }
        }
        metrics::get().reloaded("accounts", self.broken.is_empty());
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

/// As a stream, so that waiting for one reloader never cancels another's reading.
fn changes(reloader: Option<Reloader>) -> impl Stream<Item = Result<Vec<Change>, Faults>> {
    stream::iter(reloader).flat_map(|reloader| {
        stream::unfold(reloader, |mut reloader| async move { Some((reloader.changed().await, reloader)) })
    })
}
