//! What a handler returns.

use axum::Extension;
use axum::http::StatusCode;
use axum::response::{Html, IntoResponse, Response};
use maud::{DOCTYPE, Markup, html};

use super::widgets::text;
use crate::bus::BusError;

/// A failure is a page too.
pub type Shown<T = Page> = Result<T, Page>;

#[derive(Clone)]
pub struct Page {
    title: String,
    pub body: Markup,
    status: StatusCode,
    refreshes: bool,
}

impl Page {
    pub fn new(title: &str, body: Markup) -> Self {
        Self { title: title.to_owned(), body, status: StatusCode::OK, refreshes: false }
    }

    pub fn problem(status: StatusCode, title: &str, detail: &str) -> Self {
        Self::new(title, html! { h1 { (title) } p { (text(detail)) } }).status(status)
    }

    pub fn status(self, status: StatusCode) -> Self {
        Self { status, ..self }
    }

    pub fn refreshing(self, refreshes: bool) -> Self {
        Self { refreshes, ..self }
    }

    /// With nothing about the router, for those who have not been let in.
    pub fn bare(&self) -> Response {
        self.document(html! { main.bare { p.brand { (brand()) } (self.body) } })
    }

    pub fn document(&self, body: Markup) -> Response {
        let document = html! {
            (DOCTYPE)
            html lang="en" {
                head {
                    meta charset="utf-8";
                    meta name="viewport" content="width=device-width, initial-scale=1";
                    @if self.refreshes { meta http-equiv="refresh" content="1"; }
                    title { (text(&self.title)) " · stripe-router" }
                    link rel="stylesheet" href="/style.css";
                    link rel="icon" href="/icon.svg";
                }
                body { (body) }
            }
        };
        (self.status, Html(document.into_string())).into_response()
    }
}

/// Leaves the page for the frame, which has the console's state.
impl IntoResponse for Page {
    fn into_response(self) -> Response {
        Extension(self).into_response()
    }
}

impl From<BusError> for Page {
    fn from(error: BusError) -> Self {
        anyhow::Error::from(error).into()
    }
}

impl From<anyhow::Error> for Page {
    fn from(error: anyhow::Error) -> Self {
        let (status, title) = match error.downcast_ref::<BusError>() {
            Some(_) => (StatusCode::SERVICE_UNAVAILABLE, "NATS has not done that"),
            None => (StatusCode::CONFLICT, "That cannot be done"),
        };
        Self::problem(status, title, &format!("{error:#}"))
    }
}

pub fn brand() -> Markup {
    html! { img src="/icon.svg" alt="" width="20" height="20"; "stripe-router" }
}
