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

use std::convert::Infallible;
use std::sync::Arc;

use axum::Router;
use axum::response::{IntoResponse, Response};
use hyper::body::Incoming;
use hyper::header::ALLOW;
use hyper::{Method, Request, StatusCode};

pub use answer::Refusal;
pub use connections::Connection;

use crate::config::settings::Limits;
use crate::delivery::checkout::CheckoutWait;
use crate::dispatch::Dispatcher;
use crate::stripe::account_id::DEFAULT;
use server::App;

pub const WEBHOOK_PATH: &str = "/webhook/stripe";

pub struct Ingress {
    dispatcher: Arc<Dispatcher>,
    bodies: body::Bodies,
    max_connections: usize,
    checkout: CheckoutWait,
    /// All paths but the webhook's, which is spared the allocations and copies of axum's routing.
    others: Router,
}

pub fn app(dispatcher: Arc<Dispatcher>, limits: Limits) -> Arc<Ingress> {
    answer::register_metrics();
    let bus = &dispatcher.bus;
    Arc::new(Ingress {
        bodies: body::Bodies::new(limits),
        max_connections: limits.connections,
        checkout: CheckoutWait::new(bus.clone(), limits.checkout_wait),
        others: probes::routes(bus.clone()).merge(listen::routes(bus.clone())).fallback(wrong_path::handle),
        dispatcher,
    })
}

/// The account whose webhook has this path, which may end in a slash.
fn account_at(path: &str) -> Option<&str> {
    match path.strip_suffix('/').unwrap_or(path).strip_prefix(WEBHOOK_PATH)? {
        "" => Some(DEFAULT),
        rest => rest.strip_prefix('/').filter(|name| !name.is_empty() && !name.contains('/')),
    }
}

impl App for Arc<Ingress> {
    async fn answer(&self, request: Request<Incoming>, connection: &Arc<Connection>) -> Result<Response, Infallible> {
        let (head, body) = request.into_parts();
        Ok(match account_at(head.uri.path()) {
            Some(name) if head.method == Method::POST => {
                let signature = head.headers.get("stripe-signature").map_or(&[][..], |value| value.as_bytes());
                webhook::handle(self, name, signature, body, connection).await.into_response()
            }
            Some(_) => (StatusCode::METHOD_NOT_ALLOWED, [(ALLOW, "POST")]).into_response(),
            None => self.others.answer(Request::from_parts(head, body), connection).await?,
        })
    }
}
