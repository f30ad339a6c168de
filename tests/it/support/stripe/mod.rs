//! A stand-in for Stripe's API, with state. It fails the test that sends it what Stripe would not understand.

mod account;
mod schema;

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use serde_json::json;

use super::{Answer, Received, Receiver, Setup};
pub use account::StripeAccount;
use account::{Params, Refusal};
use schema::SCHEMA;

/// It may read everything of `acct_platform` in test mode.
pub const API_KEY: &str = "rk_test_51Sxv9QpLm2Zk7TqWn";
const PLATFORM: &str = "acct_platform";

pub struct StripeApi {
    server: Receiver,
    state: Arc<Mutex<State>>,
}

type Trouble = Box<dyn FnMut(&Received) -> Option<Answer> + Send>;

#[derive(Default)]
struct State {
    /// Each key's account, and the permissions that it lacks.
    keys: HashMap<String, (String, Vec<String>)>,
    accounts: HashMap<(String, bool), StripeAccount>,
    trouble: Option<Trouble>,
    violations: Vec<String>,
}

/// Where the API has the objects of a kind, such as `checkout.session`.
pub fn path_of(kind: &str) -> &'static str {
    SCHEMA.of_kind(kind).0
}

impl StripeApi {
    pub async fn start() -> Self {
        let state = Arc::<Mutex<State>>::default();
        let shared = state.clone();
        let api =
            Self { server: Receiver::answering(move |request| shared.lock().unwrap().answer(request)).await, state };
        api.key(API_KEY, PLATFORM, &[]);
        api
    }

    /// Points the program at it, with `API_KEY` and no wait between requests.
    pub fn serving(&self, setup: Setup) -> Setup {
        setup.env("STRIPE_API_BASE", self.server.url("")).env("STRIPE_API_KEY", API_KEY).env("STRIPE_API_RATE", "1000")
    }

    /// Adds or changes a key. It is for live mode if it says so.
    pub fn key(&self, key: &str, account: &str, denied: &[&str]) {
        let denied = denied.iter().map(|&permission| permission.to_owned()).collect();
        self.state.lock().unwrap().keys.insert(key.into(), (account.into(), denied));
    }

    pub fn account(&self, id: &str, livemode: bool) -> StripeAccount {
        self.state.lock().unwrap().account(id, livemode)
    }

    /// The account of `API_KEY`.
    pub fn platform(&self) -> StripeAccount {
        self.account(PLATFORM, false)
    }

    /// From now on, an answer that `trouble` gives takes the place of the right one.
    pub fn trouble(&self, trouble: impl FnMut(&Received) -> Option<Answer> + Send + 'static) {
        self.state.lock().unwrap().trouble = Some(Box::new(trouble));
    }

    pub fn recover(&self) {
        self.trouble(|_| None);
    }

    pub fn requests(&self) -> Vec<Received> {
        self.server.requests()
    }

    /// The requests for anything but events and endpoints.
    pub fn lookups(&self) -> Vec<Received> {
        let others = ["/v1/events", "/v2/core/event", "/v1/webhook_endpoints"];
        self.requests()
            .into_iter()
            .filter(|request| !others.iter().any(|path| request.path.starts_with(path)))
            .collect()
    }
}

impl Drop for StripeApi {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            assert_eq!(self.state.lock().unwrap().violations, [""; 0], "Stripe would have refused these");
        }
    }
}

fn error(status: u16, code: &str, message: &str) -> Answer {
    let body = json!({"error": {"type": "invalid_request_error", "code": code, "message": message}});
    Answer::status(status).header("stripe-should-retry", "false").body(body.to_string())
}

/// `created[gte]` becomes `created.gte`, and `expand[0]` becomes `expand`.
fn params(query: &str) -> Params {
    let dotted = |name: &str| name.trim_end_matches("[0]").replace('[', ".").replace(']', "");
    url::form_urlencoded::parse(query.as_bytes()).map(|(name, value)| (dotted(&name), value.into())).collect()
}

impl State {
    fn account(&mut self, id: &str, livemode: bool) -> StripeAccount {
        self.accounts.entry((id.into(), livemode)).or_insert_with(|| StripeAccount::new(livemode)).clone()
    }

    fn answer(&mut self, request: &Received) -> Answer {
        if let Some(answer) = self.trouble.as_mut().and_then(|trouble| trouble(request)) {
            return answer;
        }
        self.read(request).unwrap_or_else(|violation| {
            self.violations.push(format!("{} {}: {violation}", request.method, request.path));
            error(400, "parameter_unknown", violation)
        })
    }

    fn read(&mut self, request: &Received) -> Result<Answer, &'static str> {
        if request.method != "GET" || request.header("stripe-version") != Some(&SCHEMA.version) {
            return Err("it is not a GET in the pinned version");
        }
        let (path, query) = request.path.split_once('?').unwrap_or((&request.path, ""));
        let (list, id) = match SCHEMA.collections.contains_key(path) {
            true => (path, None),
            false => path.rsplit_once('/').map(|(list, id)| (list, Some(id))).ok_or("it has no path")?,
        };
        let (collection, params) = (SCHEMA.collections.get(list).ok_or("no such collection")?, params(query));
        let is_known = |name: &String| collection.params.contains(name) || (name == "page" && path.starts_with("/v2/"));
        if !params.keys().all(|name| if id.is_some() { name == "expand" } else { is_known(name) }) {
            return Err("no such parameter");
        }
        if params.get("limit").is_some_and(|limit| !limit.parse().is_ok_and(|limit| (1..=100).contains(&limit))) {
            return Err("the limit is out of range");
        }

        // Like Stripe's, these messages quote the key.
        let key = request.header("authorization").unwrap_or_default().trim_start_matches("Bearer ");
        let Some((own, denied)) = self.keys.get(key).cloned() else {
            return Ok(error(401, "api_key_invalid", &format!("Invalid API Key provided: {key}")));
        };
        let context = request.header("stripe-context");
        if key.contains("_org_") && context.is_none() {
            return Ok(error(400, "context_required", "An organization's key needs a Stripe-Context."));
        }
        let account =
            self.account(context.or(request.header("stripe-account")).unwrap_or(&own), key.contains("_live_"));
        let found = match id {
            _ if denied.contains(&collection.permission) => Err(Refusal::Forbidden(collection.permission.clone())),
            Some(id) => account.retrieve(&collection.object, id, &params, &denied),
            None => account.page(list, &params, &denied),
        };
        Ok(match found {
            Ok(body) => Answer::ok().body(serde_json::to_vec_pretty(&body).unwrap()),
            Err(Refusal::NotFound) => error(404, "resource_missing", "No such object."),
            Err(Refusal::Forbidden(permission)) => {
                let message =
                    format!("The key '{key}' lacks a permission. Having 'rak_{permission}' would allow this.");
                error(403, "more_permissions_required", &message)
            }
        })
    }
}
