//! Keeping the accounts of variables and files up to date.

use std::collections::{BTreeMap, HashSet};
use std::path::{Path, PathBuf};
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::{Stream, StreamExt, TryFutureExt, stream};
use secrecy::ExposeSecret;

use crate::bus::Bus;
use crate::config::decode::decode;
use crate::config::fault::Faults;
use crate::config::keyring::Keyring;
use crate::config::reload::{Change, Reloader};
use crate::config::scan::{Files, Target};
use crate::config::setting::{self, Secret};
use crate::config::settings;
use crate::config::source::Source;
use crate::stripe::account_id::{AccountId, DEFAULT};
use crate::stripe::accounts::{self, Account, AccountSource, Accounts};
use crate::stripe::credentials::{Credentials, Kind};
use crate::telemetry::metrics;
use crate::text::some_of;

/// One of the default account's secrets.
#[derive(Clone, Copy)]
struct Part {
    setting: Secret,
    kind: Kind,
    noun: &'static str,
}

const SIGNING: Part =
    Part { setting: setting::STRIPE_WEBHOOK_SECRET, kind: Kind::SigningSecret, noun: "signing secrets" };
const API: Part = Part { setting: setting::STRIPE_API_KEY, kind: Kind::ApiKey, noun: "API keys" };

fn parse_setting(source: &mut Source, name: &str, text: &str, kind: Kind) -> Option<Credentials> {
    Credentials::parse(text, Some(kind), DEFAULT, &source.keyring, Faults::of(Path::new(name)))
        .map_err(|faults| faults.list.iter().for_each(|fault| source.fault(format!("{name}: {}", fault.message))))
        .ok()
}

impl Part {
    fn read(self, source: &mut Source) -> Option<Credentials> {
        let text = source.secret_text(self.setting)?;
        parse_setting(source, self.setting.name, text.expose_secret(), self.kind)
    }

    /// For a process that can do its main work without this secret, and may share its settings with one that cannot.
    fn read_or_log(self, source: &Source) -> Option<Credentials> {
        let mut source = source.clone();
        let _ = source.finish();
        let found = self.read(&mut source);
        if let Err(cause) = source.finish() {
            tracing::error!(%cause, "the default account has no {}", self.noun);
        }
        found
    }

    /// A pipe, as from `<(…)`, can be read only once, and is not watched.
    fn file(self, source: &Source) -> Option<PathBuf> {
        source.given(self.setting.file).map(PathBuf::from).filter(|file| file.is_file())
    }
}

/// The signing secrets of the default account.
pub fn default_secrets(source: &mut Source) -> Option<Credentials> {
    SIGNING.read(source)
}

/// Fills `bus.accounts` once, for a command. It fails for a faulty `STRIPE_API_KEY` or `STRIPE_ENDPOINT`, and only logs
/// an account that cannot be read.
pub async fn load(source: &mut Source, bus: &Bus) -> anyhow::Result<()> {
    let secrets = SIGNING.read_or_log(source);
    let keys = API.read(source);
    let mut local = LocalAccounts::new(source, secrets, keys)?;
    if let Some(folder) = settings::folder(source, setting::ACCOUNTS_DIR) {
        match Target::Folder(folder.clone(), accounts::is_account_file).scan(&Files::new()) {
            Ok(files) => {
                let files = files.into_iter().map(|(path, seen)| Change { path, content: Some(seen.content) });
                local.apply(files.collect(), "accounts loaded");
            }
            Err(cause) => Faults::whole_file(&folder, cause).log("the accounts of ACCOUNTS_DIR are unknown"),
        }
    }
    local.publish(bus);
    Ok(bus.accounts.sync().await?)
}

#[derive(Default)]
pub struct LocalAccounts {
    keyring: Arc<Keyring>,
    default: Credentials,
    files: Accounts,
    /// Of `ACCOUNTS_DIR`.
    folder: Option<Reloader>,
    /// Of the `_FILE` forms of the default account's secrets.
    default_files: Vec<(Part, Reloader)>,
    /// The files whose last good secrets are in use.
    broken: HashSet<PathBuf>,
    /// The accounts that are off because their files have never been valid, each with its first fault.
    invalid: BTreeMap<String, String>,
}

impl LocalAccounts {
    fn new(source: &mut Source, secrets: Option<Credentials>, keys: Option<Credentials>) -> anyhow::Result<Self> {
        let mut default = secrets.unwrap_or_default();
        default.replace(Kind::ApiKey, keys.unwrap_or_default());
        let endpoints = source.given(setting::STRIPE_ENDPOINT);
        let endpoints =
            endpoints.and_then(|text| parse_setting(source, setting::STRIPE_ENDPOINT.name, &text, Kind::Endpoint));
        default.endpoints = endpoints.unwrap_or_default().endpoints;
        source.finish()?;
        Ok(Self { keyring: source.keyring.clone(), default, ..Self::default() })
    }

    /// For a router. `secrets` are the default account's signing secrets.
    pub fn open(source: &mut Source, secrets: Option<Credentials>) -> anyhow::Result<Self> {
        let keys = API.read_or_log(source);
        let mut local = Self::new(source, secrets, keys)?;
        local.watch(source, &[SIGNING, API])?;
        // One tenant's bad file must not stop the others, but a router that can verify nothing is a mistake.
        anyhow::ensure!(
            local.broken.is_empty()
                || source.has_secret(setting::API_TOKEN)
                || !local.files.is_empty()
                || !local.default.signing_secrets.is_empty(),
            "no file in ACCOUNTS_DIR holds a usable secret"
        );
        Ok(local)
    }

    /// For a process that only delivers. It needs secrets only for `sign_as_account`, so none of their faults stops it.
    pub fn open_for_delivery(source: &Source) -> Self {
        let default = SIGNING.read_or_log(source).unwrap_or_default();
        let mut local = Self { keyring: source.keyring.clone(), default, ..Self::default() };
        if let Err(cause) = local.watch(source, &[SIGNING]) {
            tracing::warn!(%cause, "the accounts of ACCOUNTS_DIR are unknown");
        }
        local
    }

    fn watch(&mut self, source: &Source, parts: &[Part]) -> anyhow::Result<()> {
        for (part, file) in parts.iter().filter_map(|part| Some((*part, part.file(source)?))) {
            let (reloader, files) = Reloader::open(Target::File(file))?;
            self.default_files.push((part, reloader));
            self.apply_default(part, files, "loaded");
        }
        if let Some(folder) = settings::folder(source, setting::ACCOUNTS_DIR) {
            let (reloader, files) = Reloader::open(Target::Folder(folder, accounts::is_account_file))?;
            self.folder = Some(reloader);
            self.apply(files, "accounts loaded");
        }
        Ok(())
    }

    pub fn publish(&self, bus: &Bus) {
        let mut all = self.files.clone();
        if !self.default.signing_secrets.is_empty() || !self.default.api_keys.is_empty() {
            let account = Account::new(AccountId::DEFAULT, AccountSource::Environment, self.default.clone());
            all.insert(DEFAULT.into(), Arc::new(account));
        }
        bus.accounts.set_local(all, self.invalid.clone());
    }

    pub async fn run(mut self, bus: Arc<Bus>) {
        let mut folder = pin!(stream::iter(self.folder.take()).flat_map(changes));
        let default_files = std::mem::take(&mut self.default_files).into_iter();
        let mut default_files = stream::select_all(
            default_files.map(|(part, reloader)| Box::pin(changes(reloader).map(move |changes| (part, changes)))),
        );
        loop {
            tokio::select! {
                Some(changes) = folder.next() => match changes {
                    Ok(changes) => {
                        self.forget_invalid_files(&changes, &bus).await;
                        self.apply(changes, "accounts reloaded");
                    }
                    Err(faults) => {
                        faults.log("accounts not reloaded: keeping the last good ones");
                        metrics::get().reloaded("accounts", false);
                    }
                },
                Some((part, changes)) = default_files.next() => {
                    self.apply_default(part, changes.unwrap_or_default(), "reloaded");
                }
                else => return,
            }
            self.publish(&bus);
        }
    }

    /// Waits for NATS if need be, since the next change may give such a file's name to another tenant.
    async fn forget_invalid_files(&self, changes: &[Change], bus: &Bus) {
        let gone = changes.iter().filter(|change| change.content.is_none() && self.broken.contains(&change.path));
        for name in gone.map(|change| accounts::name_of(&change.path)).filter(|name| !self.files.contains_key(name)) {
            let seen = loop {
                match bus.accounts.sync().and_then(|()| bus.last_seen.files()).await {
                    Err(error) if error.is_outage() => tokio::time::sleep(Duration::from_secs(1)).await,
                    seen => break seen.unwrap_or_default(),
                }
            };
            bus.accounts.forget_invalid_file(&name, &seen);
        }
    }

    fn apply_default(&mut self, part: Part, mut changes: Vec<Change>, verb: &str) {
        let Some(Change { content: Some(content), .. }) = changes.pop() else { return };
        let name = Path::new(part.setting.file.name);
        let noun = part.noun;
        let text = content.map(|bytes| decode(&bytes)).map_err(|cause| Faults::whole_file(name, cause));
        match text.and_then(|text| Credentials::parse(&text, Some(part.kind), DEFAULT, &self.keyring, Faults::of(name)))
        {
            Ok(found) => {
                let secrets = found.signing_secrets.len() + found.api_keys.len();
                self.default.replace(part.kind, found);
                self.broken.remove(name);
                tracing::info!(secrets, "{noun} {verb}");
            }
            Err(faults) => {
                faults.log(&format!("{noun} not reloaded: keeping the last good ones"));
                self.broken.insert(name.to_owned());
            }
        }
        metrics::get().reloaded("accounts", self.broken.is_empty());
    }

    fn apply(&mut self, changes: Vec<Change>, message: &str) {
        let mut differences = Vec::new();
        for Change { path, content } in changes {
            let name = accounts::name_of(&path);
            self.broken.remove(&path);
            self.invalid.remove(&name);
            match content.map(|content| accounts::parse_file(&path, &content, &self.keyring)) {
                Some(Ok(account)) => {
                    let change = self.files.insert(name.clone(), Arc::new(account)).map_or("added", |_| "read again");
                    differences.push(format!("{change} {name}"));
                }
                Some(Err(faults)) => {
                    if self.files.contains_key(&name) {
                        faults.log("account not reloaded: keeping its last good secrets");
                    } else {
                        faults.log("account is off: its file is invalid");
                        let fault = faults.list.first().filter(|_| accounts::is_valid_name(&name) && name != DEFAULT);
                        self.invalid
                            .extend(fault.map(|fault| (name, format!("its file is invalid: {}", fault.message))));
                    }
                    self.broken.insert(path);
                }
                None => differences.extend(self.files.remove(&name).map(|_| format!("removed {name}"))),
            }
        }
        metrics::get().reloaded("accounts", self.broken.is_empty());
        if !differences.is_empty() {
            let accounts = self.files.len() + usize::from(!self.default.signing_secrets.is_empty());
            tracing::info!(accounts, changes = some_of(differences, 20), "{message}");
        }
    }
}

/// As a stream, so that waiting for one reloader never cancels another's reading.
fn changes(reloader: Reloader) -> impl Stream<Item = Result<Vec<Change>, Faults>> {
    stream::unfold(reloader, |mut reloader| async move { Some((reloader.changed().await, reloader)) })
}
