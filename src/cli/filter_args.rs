//! The filters that `events`, `replay` and `discard` share, as flags.

use clap::builder::PossibleValuesParser;
use clap::error::ErrorKind;
use clap::{Arg, ArgAction, ArgMatches, Command};

use crate::ops::query::Filter;
use crate::ops::query::fields::{FIELDS, Field, Kind};
use crate::routing::Reason;

pub struct FilterArgs(pub Filter);

fn flag(field: &'static Field) -> Option<Arg> {
    let (name, value) = field.flag?;
    let check = |text: &str| (field.set)(&mut Filter::default(), text).map(|()| text.to_owned());
    let flag = Arg::new(name).long(name).value_name(value).help(field.help).help_heading("Filters").value_parser(check);
    Some(match field.kind {
        Kind::Text => flag,
        Kind::Several => flag.action(ArgAction::Append),
        Kind::Flag => flag.num_args(0..=1).default_missing_value("true"),
        Kind::Reason => flag.value_parser(PossibleValuesParser::new(Reason::ALL.map(Reason::name))),
    })
}

impl clap::Args for FilterArgs {
    fn augment_args(command: Command) -> Command {
        command.args(FIELDS.iter().filter_map(flag))
    }

    fn augment_args_for_update(command: Command) -> Command {
        Self::augment_args(command)
    }
}

impl clap::FromArgMatches for FilterArgs {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let mut args = Self(Filter::default());
        args.update_from_arg_matches(matches).map(|()| args)
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        for field in FIELDS {
            for text in field.flag.and_then(|(name, _)| matches.get_many::<String>(name)).into_iter().flatten() {
                (field.set)(&mut self.0, text).map_err(|cause| clap::Error::raw(ErrorKind::InvalidValue, cause))?;
            }
        }
        Ok(())
    }
}
