//! `check`.

use std::path::PathBuf;
use std::sync::Arc;

use serde::Serialize;

use super::output::Format;
use super::session::load_routes;
use crate::config::fault::{Fault, Faults};
use crate::config::keyring::Keyring;
use crate::config::nats::NatsSettings;
use crate::config::scan::{Files, Target};
use crate::config::source::Source;
use crate::config::stripe::StripeSettings;
use crate::config::{setting, settings};
use crate::delivery::destination::Destination;
use crate::delivery::folder::{self, Folder};
use crate::dispatch;
use crate::routing::Table;
use crate::stripe::account_id::DEFAULT;
use crate::stripe::accounts;
use crate::text::count;

#[derive(Default, Serialize)]
pub struct Report {
    ok: bool,
    routes: usize,
    destinations: usize,
    accounts: usize,
    pub errors: Vec<Fault>,
    pub warnings: Vec<Fault>,
    #[serde(skip)]
    pub table: Option<Table>,
    #[serde(skip)]
    pub valid_destinations: Vec<Arc<Destination>>,
}

pub fn run(format: &Format, mut source: Source) -> anyhow::Result<()> {
    source.finish()?;
    let report = Report::of(&source);
    let warnings = report.warnings.iter().map(|warning| format!("warning: {warning}"));
    format.print(&report, warnings.chain(report.ok.then(|| format!("ok: {}", report.counts()))))?;
    anyhow::ensure!(report.ok, report.errors.iter().map(ToString::to_string).collect::<Vec<_>>().join("\n"));
    Ok(())
}

impl Report {
    pub fn of(source: &Source) -> Self {
        let mut report = Self::default();
        let table = report.check_routes(source);
        if let Some(target) = folder::target(source) {
            report.check_destinations(&target, table.as_ref(), source.keyring.clone());
        }
        if let Some(folder) = settings::folder(source, setting::ACCOUNTS_DIR) {
            report.check_accounts(folder, &source.keyring);
        }
        Self { ok: report.errors.is_empty(), table, ..report }
    }

    pub fn counts(&self) -> String {
        let Self { routes, destinations, accounts, .. } = *self;
        [count(routes, "route"), count(destinations, "destination"), count(accounts, "named account")].join(", ")
    }

    fn check_routes(&mut self, source: &Source) -> Option<Table> {
        let routes = settings::routes(source);
        let file = routes.path();
        // A machine that only delivers has no routes.
        if source.given(setting::ROUTES_FILE).is_none() && folder::target(source).is_some() && !routes.exists() {
            self.warnings.extend(Faults::whole_file(file, "there is no such file, so no routes were checked").list);
            return None;
        }
        let table = load_routes(&routes).map_err(|faults| self.errors.extend(faults.list)).ok()?;
        // Only how they fit the routes matters here, so the faults of other settings are not ours to report.
        let mut settings = source.clone();
        let fits = [
            dispatch::check_settings(&table, &NatsSettings::read(&mut settings)),
            dispatch::check_hand_over(&table, &StripeSettings::read(&mut settings)),
        ];
        for cause in fits.into_iter().filter_map(Result::err) {
            self.errors.extend(Faults::whole_file(file, cause).list);
        }
        let mut warnings = Faults::of(file);
        table.advice().into_iter().for_each(|(line, advice)| warnings.add(line, advice));
        self.warnings.extend(warnings.list);
        self.routes = table.routes.len();
        Some(table)
    }

    fn check_destinations(&mut self, target: &Target, table: Option<&Table>, keyring: Arc<Keyring>) {
        let (folder, faults) = match Folder::read_once(target, keyring) {
            Ok(read) => read,
            Err(faults) => return self.errors.extend(faults.list),
        };
        self.errors.extend(faults.into_iter().flat_map(|faults| faults.list));
        for destination in folder.destinations() {
            self.destinations += 1;
            self.valid_destinations.push(destination.clone());
            self.check_destination(destination, table);
        }
    }

    fn check_destination(&mut self, destination: &Destination, table: Option<&Table>) {
        let Destination { file, subjects, .. } = destination;
        self.warnings.extend(destination.warnings.clone());
        let mut warnings = Faults::of(file);
        if !destination.is_authenticated() {
            warnings.add(None, "it has no `bearer`, so its handler cannot tell the router from anyone else");
        }
        let mut errors = Faults::of(file);
        let line = destination.subject_line;
        for (subject, table) in subjects.iter().filter_map(|subject| Some((subject, table?))) {
            let Some(route) = table.route(subject).filter(|route| route.inert.is_none()) else {
                warnings.add(line, format!("no route feeds the subject {subject}"));
                continue;
            };
            if destination.confuses_accounts(route.takes_several_accounts(), !route.takes_account(DEFAULT)) {
                let need = "with `format: stripe` the URL needs {account}, or the file `sign_as_account: true`";
                let cause = "one signature for all would let a tenant pass as another";
                errors.add(line, format!("several accounts can feed it through {subject}, so {need}: {cause}"));
            } else if let Some(key) = destination.by.as_ref().filter(|key| !route.keys().any(|own| own == *key)) {
                let effect = "events that lack that tag become dead letters: name it under the route's `metadata`";
                warnings.add(line, format!("the route {subject} does not read `{key}`, so {effect}"));
            }
        }
        self.errors.extend(errors.list);
        self.warnings.extend(warnings.list);
    }

    fn check_accounts(&mut self, path: PathBuf, keyring: &Keyring) {
        let files = Target::Folder(path.clone(), accounts::is_account_file).scan(&Files::new());
        let files = files.map_err(|cause| self.errors.extend(Faults::whole_file(&path, cause).list));
        for (path, seen) in files.unwrap_or_default() {
            match accounts::parse_file(&path, &seen.content, keyring) {
                Ok(_) => self.accounts += 1,
                Err(faults) => self.errors.extend(faults.list),
            }
        }
    }
}
