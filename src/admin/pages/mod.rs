//! The pages of the console, one to a file.

mod accounts;
mod actions;
mod destination;
mod event;
pub mod frame;
mod list;
mod overview;
mod purchase;
mod runbook;

use std::sync::Arc;

use axum::Router;
use axum::routing::{get, post};

use super::console::Console;

pub fn routes() -> Router<Arc<Console>> {
    Router::new()
        .route("/", get(overview::show))
        .route("/recent", get(list::show))
        .route("/parked", get(list::show))
        .route("/dead", get(list::show))
        .route("/search", get(list::search))
        .route("/event", get(event::show))
        .route("/purchase", get(purchase::show))
        .route("/destination", get(destination::show))
        .route("/accounts", get(accounts::show))
        .route("/runbook", get(runbook::show))
        .route("/pause", post(destination::set_paused))
        .route("/resume", post(destination::set_paused))
        .route("/replay", get(actions::confirm).post(actions::start))
        .route("/replay/{ticket}", get(actions::progress))
        .route("/discard", get(actions::confirm).post(actions::start))
        .route("/discard/{ticket}", get(actions::progress))
}
