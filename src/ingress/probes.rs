//! `/healthcheck` and `/livez`, which both listeners serve.

use std::sync::Arc;

use axum::Router;
use axum::extract::State;
use axum::http::StatusCode;
use axum::routing::get;

use crate::bus::Bus;

pub fn routes(bus: Arc<Bus>) -> Router {
    ["", "/"]
        .into_iter()
        .fold(Router::new(), |router, end| {
            router.route(&format!("/healthcheck{end}"), get(health)).route(&format!("/livez{end}"), get(async || "ok"))
        })
        .with_state(bus)
}

/// The cause is in the log and the console, not for the public.
async fn health(State(bus): State<Arc<Bus>>) -> (StatusCode, &'static str) {
    match bus.health.status() {
        Ok(()) if !bus.accounts.is_locked_out() => (StatusCode::OK, "ok"),
        _ => (StatusCode::SERVICE_UNAVAILABLE, "unavailable"),
    }
}
