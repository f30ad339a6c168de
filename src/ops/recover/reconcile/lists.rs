//! Which of Stripe's lists hold an account's events.

use std::collections::BTreeSet;
use std::time::Duration;

use secrecy::SecretString;

use crate::routing::{Route, Table};
use crate::stripe::accounts::Account;
use crate::stripe::api::{Caller, Payload, is_organization_key, mode_name, mode_of, one_for_each_mode};

/// Each connected account or context costs a request in every pass. More would use up Stripe's allowance of reads.
pub const MAX_NAMED: usize = 20;

pub struct EventList<'a> {
    pub key: &'a SecretString,
    pub payload: Payload,
    pub connect: Option<&'a str>,
    pub context: Option<&'a str>,
}

impl<'a> EventList<'a> {
    /// Such as `live snapshot`, or `test thin acct_1`. It is stored.
    pub fn name(&self) -> String {
        let whose = self.context.or(self.connect).map(|id| format!(" {id}")).unwrap_or_default();
        format!("{} {}{whose}", mode_name(mode_of(self.key)), self.payload.name())
    }

    pub fn caller(&self, account: &'a str) -> Caller<'a> {
        let connect = self.connect;
        let context = self.context;
        let timeout = Duration::from_secs(60);
        Caller { connect, context, timeout, ..Caller::new(account, self.key) }
    }
}

/// The account's own lists, and those of each connected account and context that a route names in full.
pub fn of<'a>(account: &'a Account, table: &'a Table) -> Vec<EventList<'a>> {
    let routes: Vec<&Route> = table.routes_of(&account.id).collect();
    let mut named: BTreeSet<(Option<&str>, Option<&str>)> = BTreeSet::new();
    for route in &routes {
        named.extend(route.sellers().map(|id| (Some(id), None)));
        named.extend(route.context.iter().flat_map(|ids| &ids.exact).map(|id| (None, Some(id.as_str()))));
    }
    if named.len() > MAX_NAMED {
        named.clear();
    }
    let payloads = [Some(Payload::Snapshot), routes.iter().any(|route| route.thin).then_some(Payload::Thin)];
    let mut lists = Vec::new();
    for key in one_for_each_mode(&account.api_keys) {
        // With no context to name, an organization's key still asks, so that Stripe's refusal is shown.
        let own = (!is_organization_key(key) || named.is_empty()).then_some((None, None));
        for payload in payloads.into_iter().flatten() {
            // A webhook names a connected account in `account` if it is a snapshot, and in `context` if it is thin.
            let as_sent = |&(connect, context): &(Option<&'a str>, Option<&'a str>)| match payload {
                _ if is_organization_key(key) => (connect, context),
                Payload::Snapshot => (connect.or(context.and_then(|path| path.rsplit('/').next())), None),
                Payload::Thin => (None, context.or(connect)),
            };
            let whose: BTreeSet<_> = own.into_iter().chain(named.iter().map(as_sent)).collect();
            lists.extend(whose.into_iter().map(|(connect, context)| EventList { key, payload, connect, context }));
        }
    }
    lists
}
