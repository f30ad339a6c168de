//! What a handler returns, and the frame that is put around it.

use std::sync::Arc;

use axum::Extension;
use axum::extract::State;
use axum::http::StatusCode;
use axum::response::{Html, IntoResponse, Response};
use maud::{DOCTYPE, Markup, html};

use super::widgets::{action, text, utc};
use crate::admin::console::Console;
use crate::bus::BusError;
use crate::clock::Time;

const SECTIONS: [(&str, &str); 5] =
    [("/", "Overview"), ("/recent", "Recent"), ("/parked", "Parked"), ("/dead", "Dead"), ("/accounts", "Accounts")];

/// A failure is a page too.
pub type Shown<T = Page> = Result<T, Page>;

#[derive(Clone)]
pub struct Page {
    title: String,
    body: Markup,
    status: StatusCode,
    /// The path of the section that it belongs to.
    section: &'static str,
    refreshes: bool,
}

impl Page {
    pub fn new(title: &str, body: Markup) -> Self {
        Self { title: title.to_owned(), body, status: StatusCode::OK, section: "", refreshes: false }
    }

    pub fn problem(status: StatusCode, title: &str, detail: &str) -> Self {
        Self::new(title, html! { h1 { (title) } p { (text(detail)) } }).status(status)
    }

    pub fn status(self, status: StatusCode) -> Self {
        Self { status, ..self }
    }

    pub fn section(self, section: &'static str) -> Self {
        Self { section, ..self }
    }

    pub fn refreshing(self, refreshes: bool) -> Self {
        Self { refreshes, ..self }
    }

    /// With nothing about the router, for those who have not been let in.
    pub fn bare(&self) -> Response {
        self.document(html! { main.bare { p.brand { (brand()) } (self.body) } })
    }

    fn document(&self, body: Markup) -> Response {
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

/// Leaves the page for [`frame`], which has the console's state.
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

pub async fn frame(State(console): State<Arc<Console>>, mut response: Response) -> Response {
    let Some(page) = response.extensions_mut().remove::<Page>() else { return response };
    let bus = &console.ops.bus;
    page.document(html! {
        header {
            a.brand href="/" { (brand()) }
            nav {
                @for (path, name) in SECTIONS {
                    a href=(path) aria-current=[(path == page.section).then_some("page")] { (name) }
                }
            }
            form role="search" action="/search" {
                input type="search" name="q" placeholder="Find an event or object id" aria-label="Event or object id"
                    spellcheck="false" required;
            }
            @if console.keys.has_token() { (action(&console.keys, "/logout", html! { button.quiet { "Sign out" } })) }
        }
        main {
            // The overview has this among its problems.
            @if let Some(cause) = bus.health.status().err().filter(|_| page.section != "/") {
                div.banner.bad role="alert" {
                    strong { @if bus.nats.connected().is_ok() { "NATS is unable to store." } @else { "NATS is down." } }
                    " " (text(&cause))
                    @if console.ops.dispatcher.is_some() {
                        p { "Events that cannot be stored get 500, and Stripe sends live ones again for three days." }
                    }
                }
            }
            (page.body)
        }
        footer {
            span { "stripe-router " (env!("CARGO_PKG_VERSION")) }
            span { "namespace " code { (text(&bus.settings.namespace)) } }
            span { "as of " (utc(Time::now())) " UTC" }
        }
    })
}

fn brand() -> Markup {
    html! { img src="/icon.svg" alt="" width="20" height="20"; "stripe-router" }
}
