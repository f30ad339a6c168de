//! The admin listener: probes, metrics and the console.

use std::net::SocketAddr;

use axum::Router;
use axum::http::header::CONTENT_TYPE;
use axum::routing::get;
use secrecy::SecretString;

use crate::ingress::probes;
use crate::ops::Ops;
use crate::telemetry::metrics;

const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

pub fn app(ops: Ops, _addr: SocketAddr, _token: Option<SecretString>) -> Router {
    Router::new()
        .route("/metrics", get(async || ([(CONTENT_TYPE, OPEN_METRICS)], metrics::get().render())))
        .merge(probes::routes(ops.bus))
}
