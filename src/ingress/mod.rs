//! The public HTTP server: limits, verify, answer.

mod answer;
mod body;
mod connections;
pub mod probes;
pub mod server;
mod webhook;

use std::sync::Arc;

use arc_swap::ArcSwap;
use axum::Router;
use axum::routing::post;

use crate::config::settings::Limits;
use crate::dispatch::Dispatcher;
use crate::stripe::accounts::Accounts;

pub const WEBHOOK_PATH: &str = "/webhook/stripe";

struct Ingress {
    dispatcher: Arc<Dispatcher>,
    accounts: Arc<ArcSwap<Accounts>>,
    bodies: body::Bodies,
}

pub fn app(dispatcher: Arc<Dispatcher>, accounts: Arc<ArcSwap<Accounts>>, limits: Limits) -> Router {
    answer::register_metrics();
    let probes = probes::routes(dispatcher.bus.clone());
    let ingress = Arc::new(Ingress { dispatcher, accounts, bodies: body::Bodies::new(limits) });
    ["", "/", "/{account}", "/{account}/"]
        .into_iter()
        .fold(Router::new(), |router, end| router.route(&format!("{WEBHOOK_PATH}{end}"), post(webhook::handle)))
        .with_state(ingress)
        .merge(probes)
}
