//! Which of Stripe's lists hold an account's events.

use std::collections::BTreeSet;
use std::time::Duration;

use crate::routing::{Route, Table};
use crate::stripe::accounts::Account;
use crate::stripe::api::{Caller, Payload, is_organization_key, mode_name, mode_of, one_for_each_mode};

/// Each connected account or context costs a request in every pass. More would use up Stripe's allowance of reads.
pub const MAX_NAMED: usize = 20;

pub struct EventList<'a> {
    pub caller: Caller<'a>,
    pub payload: Payload,
}

impl EventList<'_> {
    /// Such as `live snapshot`, or `test thin acct_1`. It is stored.
    pub fn name(&self) -> String {
        let whose = self.caller.context.or(self.caller.connect).map(|id| format!(" {id}")).unwrap_or_default();
        format!("{} {}{whose}", mode_name(mode_of(self.caller.key)), self.payload.name())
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
        let caller = Caller { timeout: Duration::from_secs(60), ..Caller::new(&account.id, key) };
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
            let callers = whose.into_iter().map(|(connect, context)| Caller { connect, context, ..caller });
            lists.extend(callers.map(|caller| EventList { caller, payload }));
        }
    }
    lists
}
