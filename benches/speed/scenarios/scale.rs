//! Very many sites and accounts: the time to load them, and the cost of an event among them.

use std::fs;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use tempfile::TempDir;

use super::{CONNECTIONS, interleave, load};
use crate::nats::Fsync;
use crate::options::Options;
use crate::process;
use crate::report::{self, Column};
use crate::rig::{CPU, P99, PEAK_RSS, RATE, Rig, START_UP};
use crate::source::Source;
use crate::stories::{self, Story, picked};

const SITES_PER_ROUTE: usize = 1000;
const ACCOUNTS_PER_ROUTE: usize = 100;

const CHECK_TIME: Column<Duration> = ("`check`, ms", |time| Some(report::millis(*time)));

pub async fn run(options: &Options, router: &Path) -> Result<()> {
    println!("## Many sites and accounts\n");
    let (sites, accounts) = (options.sites, options.accounts);
    let large = Config::new(sites, accounts)?;
    let label = format!("{} sites, {} accounts", report::whole(sites), report::whole(accounts));

    let checked = [(label.clone(), &large)];
    let rows = interleave(options, &checked, async |config| config.check(router)).await?;
    report::figures(&rows, &[CHECK_TIME]);

    let by_site: fn(usize) -> Story = stories::checkout_for_sites;
    let cases = [
        ("site", by_site, sites, Config::new(1, 0)?),
        ("account", stories::checkout_for_accounts, accounts, Config::new(0, 1)?),
    ];
    for (key, story, count, small) in cases {
        let contenders = [
            ("A two-line file".into(), (&small, Source::new(story(1)))),
            (label.clone(), (&large, Source::new(story(count)))),
        ];
        let rows = interleave(options, &contenders, async |(config, source)| {
            let rig = Rig::router(router, Fsync::Default, &config.routes, &config.dirs()).await?;
            rig.warm_and_measure(source, load(options, CONNECTIONS)).await
        })
        .await?;

        println!("### Events routed by {key}, each for a random one\n");
        report::figures(&rows, &[START_UP, RATE, P99, CPU, PEAK_RSS]);
        report::ratios(&rows, &rows[0], &[RATE, P99, CPU]);
    }
    Ok(())
}

/// Routes that list every site and account by name, and those accounts' secrets.
struct Config {
    routes: String,
    accounts: Option<TempDir>,
}

impl Config {
    fn new(sites: usize, accounts: usize) -> Result<Self> {
        let names =
            |count, name: fn(&str) -> String| -> Vec<_> { (0..count).map(|number| name(&picked(number))).collect() };
        let mut routes = String::new();
        for (route, sites) in names(sites, stories::site).chunks(SITES_PER_ROUTE).enumerate() {
            routes += &format!("stripe.sites.{route}:\n  - {}\n", sites.join("\n  - "));
        }
        let account_names = names(accounts, stories::account);
        for (route, accounts) in account_names.chunks(ACCOUNTS_PER_ROUTE).enumerate() {
            routes += &format!("stripe.tenants.{route}:\n  accounts: [{}]\n", accounts.join(", "));
        }

        let dir = process::scratch_dir()?;
        for (name, secret) in account_names.iter().zip(names(accounts, stories::account_secret)) {
            fs::write(dir.path().join(name), secret)?;
        }
        Ok(Self { routes, accounts: (accounts > 0).then_some(dir) })
    }

    fn dirs(&self) -> Vec<(&str, &Path)> {
        self.accounts.iter().map(|dir| ("ACCOUNTS_DIR", dir.path())).collect()
    }

    /// How long `stripe-router check` takes.
    fn check(&self, router: &Path) -> Result<Duration> {
        let dir = process::scratch_dir()?;
        let routes_file = dir.path().join("routes.yml");
        fs::write(&routes_file, &self.routes)?;
        let mut command = process::command(router);
        command.arg("check").env("ROUTES_FILE", routes_file).envs(self.dirs());

        let started = Instant::now();
        let output = command.output()?;
        let elapsed = started.elapsed();
        ensure!(output.status.success(), "`check` failed:\n{}", String::from_utf8_lossy(&output.stderr));
        Ok(elapsed)
    }
}
