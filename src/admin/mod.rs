//! The admin listener: probes, metrics and the console.

pub mod api;
mod auth;
mod console;
mod pages;
mod runs;
mod ui;

use std::sync::Arc;

use axum::Router;
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::middleware::{from_fn_with_state, map_response, map_response_with_state};
use axum::routing::{get, post};
use secrecy::SecretString;

use crate::ingress::probes;
use crate::ops::Ops;
use crate::telemetry::metrics;
use auth::keys::Keys;
use auth::{guard, login};
use console::Console;
use ui::Page;

/// `is_open` lets the console be served without a token.
pub fn app(ops: Ops, token: Option<SecretString>, is_open: bool) -> Router {
    let open = Router::new()
        .route("/metrics", get(async || ([(CONTENT_TYPE, metrics::CONTENT_TYPE)], metrics::get().render())))
        .merge(probes::routes(ops.bus.clone()));
    let pages = match Keys::new(token, is_open) {
        Ok(keys) => console(Arc::new(Console { ops, keys, runs: runs::Runs::default() })),
        Err(cause) => {
            tracing::warn!(%cause, "the console is off");
            let off = Page::problem(StatusCode::FORBIDDEN, "The console is off", &format!("{cause}."));
            Router::new().fallback(async move || off.bare())
        }
    };
    let assets = Router::new()
        .route("/style.css", get(([(CONTENT_TYPE, "text/css; charset=utf-8")], include_str!("ui/style.css"))))
        .route("/icon.svg", get(([(CONTENT_TYPE, "image/svg+xml")], include_str!("ui/icon.svg"))));
    open.merge(pages.merge(assets).layer(map_response(guard::harden)))
}

fn console(console: Arc<Console>) -> Router {
    const NO_METHOD: &str = "This address belongs to a button of the console.";
    pages::routes()
        .route("/logout", post(login::sign_out))
        .method_not_allowed_fallback(async || {
            Page::problem(StatusCode::METHOD_NOT_ALLOWED, "Nothing was done", NO_METHOD)
        })
        .fallback(async || Page::problem(StatusCode::NOT_FOUND, "No such page", "The console has no page here."))
        .layer(map_response_with_state(console.clone(), pages::frame::frame))
        .layer(from_fn_with_state(console.clone(), guard::admit))
        .route("/login", get(login::show).post(login::sign_in))
        .layer(from_fn_with_state(console.clone(), guard::check_source))
        .with_state(console)
}
