//! Gives every command a flag for every setting. Its help shows only those that it reads.

use std::collections::HashMap;

use clap::{Arg, ArgMatches, Command};

use crate::config::setting::{FLAGS, Group, MAIN};

fn reads(command: &str, group: Group) -> bool {
    use Group::*;
    match command {
        _ if group == Laptop => command == "listen",
        _ if group == DataDir => command == "dev" || reads(command, Nats),
        "serve" => true,
        "dev" => group != Nats,
        "accounts" | "list" | "put" | "remove" => matches!(group, Accounts | Keys | Nats),
        "rekey" => matches!(group, Accounts | Keys | Destinations | Nats),
        "encrypt" => group == Keys,
        "deliver" => matches!(group, Accounts | Keys | Destinations | Admin | Nats | Daemon | Alerts),
        "alerts" | "test" => matches!(group, Keys | Alerts),
        "check" => matches!(group, Routes | Accounts | Keys | Destinations),
        "discard" | "erase" => matches!(group, Routes | Nats | Stores),
        "explain" => group == Routes,
        "send" => matches!(group, Listen | Accounts),
        "healthcheck" => matches!(group, Listen | Admin),
        "events" | "trace" => matches!(group, Routes | Nats),
        "replay" => matches!(group, Routes | Accounts | Destinations | Nats | Stores | Stripe | Lookups),
        "destinations" => group == Nats,
        "pause" | "resume" => matches!(group, Destinations | Nats),
        "backfill" => matches!(group, Routes | Accounts | Nats | Stores | Stripe | Lookups),
        "doctor" => {
            matches!(group, Routes | Accounts | Keys | Destinations | Nats | Stripe | Lookups | Reconcile | Alerts)
        }
        _ => false,
    }
}

pub fn with_settings(command: Command) -> Command {
    let flags = FLAGS.iter().map(|setting| {
        let default = setting.default.map(|default| format!(" ({default})")).unwrap_or_default();
        let is_main = MAIN.iter().any(|main| main.name == setting.name);
        Arg::new(setting.name)
            .long(setting.name.to_ascii_lowercase().replace('_', "-"))
            .value_name(setting.value)
            .help(format!("{}{default} [env: {}]", setting.help, setting.name))
            .help_heading(if is_main { "Main settings" } else { "More settings" })
            .hide(!reads(command.get_name(), setting.group))
    });
    let flags: Vec<Arg> = flags.collect();
    command.args(flags).mut_subcommands(with_settings)
}

/// The settings given as flags, before or after the command's name.
pub fn given(matches: &ArgMatches) -> HashMap<&'static str, String> {
    let levels = std::iter::successors(Some(matches), |level| level.subcommand().map(|(_, inner)| inner));
    let pairs = levels.flat_map(|level| FLAGS.iter().map(move |setting| (level, setting.name)));
    pairs.filter_map(|(level, name)| Some((name, level.get_one::<String>(name)?.clone()))).collect()
}
