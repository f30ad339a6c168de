//! The requests that an account's settings and routes will make of Stripe, each built by the code that makes it.

use std::collections::BTreeSet;

use super::check::State::{self, Fault, Warning};
use super::endpoints::Setup;
use crate::clock::Time;
use crate::ops::recover::reconcile::{MAX_NAMED, lists};
use crate::routing::{Route, SELF, Table};
use crate::stripe::api::{Caller, Payload, RETENTION, Request, requests_about};
use crate::stripe::kind::{Kind, PREFIXES};

/// No object has an id that ends so. Stripe checks the permission before it finds that out.
const NOBODY: &str = "0doctor";
/// What a thin event can name, beside the kinds that other objects link to.
const THIN_OBJECTS: [&str; 3] = ["/v1/refunds/re_", "/v1/disputes/dp_", "/v2/core/events/evt_"];

pub(super) struct Probe<'a> {
    pub caller: Caller<'a>,
    pub request: Request,
    /// A list of events, for which a 404 is a refusal too.
    pub is_list: bool,
    /// What a refusal is. Few purchases lead to some kinds of object.
    pub state: State,
}

/// `own` are one key's callers for the account itself.
pub(super) fn of<'a>(setup: &Setup<'a>, own: &[Caller<'a>], table: Option<&'a Table>) -> Vec<Probe<'a>> {
    let Setup { account, settings, .. } = *setup;
    let platform = own[0];
    let events = |caller, payload: Payload, state| Probe {
        caller,
        request: payload.events(Time::now().minus(RETENTION), None).with("limit", 1),
        is_list: true,
        state,
    };
    let mut probes: Vec<Probe<'a>> = match table.filter(|_| account.is_reconciled(settings)) {
        Some(table) => {
            let lists =
                lists::of(account, table).into_iter().filter(|list| std::ptr::eq(list.caller.key, platform.key));
            lists.map(|list| events(list.caller, list.payload, Fault)).collect()
        }
        // For `backfill`.
        None => own.iter().map(|caller| events(*caller, Payload::Snapshot, Warning)).collect(),
    };
    let routes = table.iter().flat_map(|table| &table.routes).filter(|route| route.takes_account(&account.id));
    let inherits = |route: &&Route| route.follow || route.thin || route.untagged.is_some();
    let routes: Vec<&Route> = routes.filter(inherits).collect();
    if account.is_looked_up(settings) && !routes.is_empty() {
        let requests = lookups(&routes);
        let sellers: BTreeSet<&str> = routes.iter().flat_map(|route| route.sellers()).take(MAX_NAMED).collect();
        let as_seller = |seller| Caller { connect: Some(seller), ..platform };
        let sellers = Vec::from_iter(sellers.into_iter().filter(|_| platform.context.is_none()).map(as_seller));
        for callers in [own.to_vec(), sellers] {
            // A key has the same permissions for all of them, so one request shows whether each further one is there.
            for (place, caller) in callers.into_iter().enumerate() {
                let requests = requests.iter().take(if place == 0 { usize::MAX } else { 1 }).cloned();
                probes.extend(requests.map(|(state, request)| Probe { caller, request, is_list: false, state }));
            }
        }
        let takes_sellers = routes.iter().any(|route| takes_sellers(route));
        let account = Request::untrusted(&format!("/v1/accounts/acct_{NOBODY}")).ok().filter(|_| takes_sellers);
        probes.extend(account.map(|request| Probe { caller: platform, request, is_list: false, state: Warning }));
    }
    probes
}

fn takes_sellers(route: &Route) -> bool {
    route.connect.iter().flat_map(|ids| ids.iter()).any(|id| id != SELF)
}

/// Those that every purchase may need come first.
fn lookups(routes: &[&Route]) -> Vec<(State, Request)> {
    let has_customers = routes.iter().any(|route| route.customers);
    let has_sellers = routes.iter().any(|route| takes_sellers(route));
    let mut kinds: Vec<Kind> = Vec::new();
    let mut requests = Vec::new();
    for (prefix, kind) in PREFIXES {
        if kinds.contains(&kind) {
            continue;
        }
        kinds.push(kind);
        let state = match kind {
            Kind::Charge | Kind::Invoice | Kind::Payment | Kind::Session | Kind::Subscription => Fault,
            Kind::Customer if has_customers => Fault,
            Kind::ApplicationFee | Kind::Transfer if has_sellers => Fault,
            _ => Warning,
        };
        // Only `customers` lists a customer's purchases.
        let most = if matches!(kind, Kind::Customer | Kind::Account) && !has_customers { 1 } else { usize::MAX };
        let about = requests_about(&format!("{prefix}{NOBODY}"));
        requests.extend(about.into_iter().take(most).map(|request| (state, request)));
    }
    let thin = THIN_OBJECTS.iter().filter(|_| routes.iter().any(|route| route.thin));
    requests.extend(thin.filter_map(|start| Some((Warning, Request::untrusted(&format!("{start}{NOBODY}")).ok()?))));
    requests.sort_by_key(|(state, _)| std::cmp::Reverse(*state));
    requests
}

/// The request's path, without the id that stands for any.
pub(super) fn collection(request: &Request) -> &str {
    let path = request.path();
    path.rsplit_once('/').filter(|(_, id)| id.ends_with(NOBODY)).map_or(path, |(collection, _)| collection)
}
