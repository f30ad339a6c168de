//! The filters that `events` and `replay` share.

use clap::builder::{PossibleValuesParser, TypedValueParser};

use crate::clock::Time;
use crate::config::units;
use crate::ops::filter::Filter;
use crate::routing::Reason;

#[derive(clap::Args)]
#[command(next_help_heading = "Filters")]
pub struct FilterArgs {
    /// Stored since: how long ago (2h, 7d), or a UTC time
    #[arg(long, value_name = "WHEN", value_parser = units::moment)]
    since: Option<Time>,
    /// Stored until, written the same way
    #[arg(long, value_name = "WHEN", value_parser = units::moment)]
    until: Option<Time>,
    /// Event type; * stands for any text; may be repeated
    #[arg(long = "type", value_name = "TYPE", value_delimiter = ',')]
    types: Vec<String>,
    /// Site, its own or inherited; * stands for any text
    #[arg(long)]
    site: Option<String>,
    /// The id of the event's object, its customer or a linked object
    #[arg(long, value_name = "ID")]
    object: Option<String>,
    /// Stripe account
    #[arg(long)]
    account: Option<String>,
    /// NATS subject
    #[arg(long)]
    subject: Option<String>,
    /// Why it is parked
    #[arg(long, value_parser = PossibleValuesParser::new(Reason::ALL.map(Reason::name)).try_map(|name| Reason::named(&name).ok_or("unknown")))]
    reason: Option<Reason>,
    /// The destination of a dead letter, or the one to send to again
    #[arg(long)]
    destination: Option<String>,
}

impl From<FilterArgs> for Filter {
    fn from(args: FilterArgs) -> Self {
        let FilterArgs { since, until, types, site, object, account, subject, reason, destination } = args;
        Self { since, until, types, site, search: object, account, subject, reason, destination, id: None }
    }
}
