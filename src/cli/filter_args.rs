//! The filters that `events`, `replay` and `discard` share.

use clap::builder::{PossibleValuesParser, TypedValueParser};

use crate::clock::Time;
use crate::config::units;
use crate::ops::query::filter::{self, Filter};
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
    /// A metadata value, its own or inherited; * stands for any text; may be repeated
    #[arg(long, value_name = "KEY=VALUE", value_parser = filter::metadata)]
    metadata: Vec<(String, String)>,
    /// Every event of the purchase or subscription that this object or event belongs to
    #[arg(long, value_name = "ID", value_parser = id)]
    purchase: Option<String>,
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
    /// Parked events that need attention (true), or that are expected (false)
    #[arg(long, value_name = "BOOL", num_args = 0..=1, default_missing_value = "true", value_parser = units::flag)]
    attention: Option<bool>,
    /// The destination that reads a routed event, or that failed a dead letter
    #[arg(long)]
    destination: Option<String>,
    /// Routed events that a destination has yet to get
    #[arg(long)]
    pending: bool,
}

/// An id as it was pasted. An empty one, as from a variable that is not set, is refused.
pub fn id(text: &str) -> Result<String, &'static str> {
    Some(text.trim().to_owned()).filter(|id| !id.is_empty()).ok_or("expected an id")
}

impl From<FilterArgs> for Filter {
    fn from(args: FilterArgs) -> Self {
        Self {
            since: args.since,
            until: args.until,
            types: args.types,
            site: args.site,
            metadata: args.metadata,
            purchase: args.purchase,
            search: args.object,
            account: args.account,
            subject: args.subject,
            reason: args.reason,
            attention: args.attention,
            destination: args.destination,
            pending: args.pending,
            ..Self::default()
        }
    }
}
