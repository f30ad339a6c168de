//! What is put around every page.

use axum::http::Uri;
use axum::response::Response;
use maud::html;

use crate::admin::console::Shared;
use crate::admin::ui::widgets::{action, text, utc};
use crate::admin::ui::{Page, brand};
use crate::clock::Time;

const MENU: [(&str, &str); 5] =
    [("/", "Overview"), ("/recent", "Recent"), ("/parked", "Parked"), ("/dead", "Dead"), ("/accounts", "Accounts")];

pub async fn frame(console: Shared, uri: Uri, mut response: Response) -> Response {
    let Some(page) = response.extensions_mut().remove::<Page>() else { return response };
    let bus = &console.ops.bus;
    page.document(html! {
        header {
            a.brand href="/" { (brand()) }
            nav {
                @for (path, name) in MENU {
                    a href=(path) aria-current=[(path == uri.path()).then_some("page")] { (name) }
                }
            }
            form role="search" action="/search" {
                input type="search" name="q" placeholder="Find an event or object id" aria-label="Event or object id"
                    spellcheck="false" required;
            }
            @if console.keys.token.is_some() { (action(&console.keys, "/logout", html! { button.quiet { "Sign out" } })) }
        }
        main {
            // The overview has this among its problems.
            @if let Some(cause) = bus.health.status().err().filter(|_| uri.path() != "/") {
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
