//! The public HTTP server: limits, verify, answer.

mod admission;
mod answer;
mod body;
mod connections;
mod listen;
mod listen_session;
pub mod probes;
pub mod server;
pub mod slowdown;
mod webhook;
mod wrong_path;

use std::sync::Arc;

use axum::Router;
use axum::routing::post;

pub use answer::Refusal;
pub use connections::Connection;

use crate::config::settings::Limits;
use crate::delivery::checkout::CheckoutWait;
use crate::dispatch::Dispatcher;

pub const WEBHOOK_PATH: &str = "/webhook/stripe";

struct Ingress {
    dispatcher: Arc<Dispatcher>,
    bodies: body::Bodies,
    max_connections: usize,
    checkout: CheckoutWait,
}

pub fn app(dispatcher: Arc<Dispatcher>, limits: Limits) -> Router {
    answer::register_metrics();
    let probes = probes::routes(dispatcher.bus.clone());
    let listen = listen::routes(dispatcher.bus.clone());
    let checkout = CheckoutWait::new(dispatcher.bus.clone(), limits.checkout_wait);
    let ingress = Arc::new(Ingress {
        dispatcher,
        bodies: body::Bodies::new(limits),
        max_connections: limits.connections,
        checkout,
    });
    ["", "/", "/{account}", "/{account}/"]
        .into_iter()
        .fold(Router::new(), |router, end| router.route(&format!("{WEBHOOK_PATH}{end}"), post(webhook::handle)))
        .with_state(ingress)
        .merge(probes)
        .merge(listen)
        .fallback(wrong_path::handle)
}
