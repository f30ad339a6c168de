//! Signing in with `ADMIN_TOKEN`, and out again.

use std::sync::Arc;

use axum::http::header::{COOKIE, SET_COOKIE, WWW_AUTHENTICATE};
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Redirect, Response};
use axum::{Extension, Form};
use maud::html;
use serde::Deserialize;

use super::keys::{Keys, SESSION};
use super::token::header;
use crate::admin::console::Shared;
use crate::admin::ui::Page;
use crate::clock::Time;
use crate::ingress::Connection;

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Credentials {
    token: String,
    next: String,
}

pub async fn is_signed_in(keys: &Keys, headers: &HeaderMap, connection: Option<&Connection>) -> bool {
    let Some(token) = &keys.token else { return true };
    let cookies = headers.get_all(COOKIE).into_iter().filter_map(|line| line.to_str().ok());
    let mut cookies = cookies.flat_map(|line| line.split(';')).filter_map(|cookie| cookie.trim().split_once('='));
    cookies.any(|(name, value)| name == keys.cookie_name() && keys.is_session(value))
        || token.is_in(headers, connection).await
}

/// Shown in place of the page at `next`.
pub fn form(next: &str, complaint: Option<&str>) -> Response {
    let next = own_path(next);
    let body = html! {
        h1 { "Sign in" }
        form.login method="post" action="/login" {
            input type="hidden" name="next" value=(next);
            label {
                span { "The router’s " code { "ADMIN_TOKEN" } }
                input type="password" name="token" autocomplete="current-password" required autofocus;
            }
            @if let Some(complaint) = complaint { p.bad role="alert" { (complaint) } }
            button.primary { "Sign in" }
        }
        // A browser keeps a SameSite=Strict cookie back on a link from another site, such as an alert's.
        p.note { "Signed in already, and came by a link? " a href=(next) { "Continue" } }
    };
    ([(WWW_AUTHENTICATE, "Bearer")], Page::new("Sign in", body).status(StatusCode::UNAUTHORIZED).bare()).into_response()
}

/// The overview shows the form to whoever needs it.
pub async fn show() -> Redirect {
    Redirect::to("/")
}

pub async fn sign_in(
    console: Shared,
    Extension(connection): Extension<Arc<Connection>>,
    headers: HeaderMap,
    given: Form<Credentials>,
) -> Response {
    let Some(token) = &console.keys.token else { return show().await.into_response() };
    if !token.is(&given.token, Some(&connection)).await {
        return form(&given.next, Some("That is not the token."));
    }
    let cookie = cookie(&console.keys, &console.keys.session(Time::now().plus(SESSION)), SESSION.as_secs(), &headers);
    ([(SET_COOKIE, cookie)], Redirect::to(own_path(&given.next))).into_response()
}

pub async fn sign_out(console: Shared, headers: HeaderMap) -> impl IntoResponse {
    ([(SET_COOKIE, cookie(&console.keys, "", 0, &headers))], Redirect::to("/"))
}

fn cookie(keys: &Keys, value: &str, seconds: u64, headers: &HeaderMap) -> String {
    let over_tls = header(headers, "origin").is_some_and(|origin| origin.starts_with("https://"));
    let secure = if over_tls { "; Secure" } else { "" };
    format!("{}={value}; Path=/; Max-Age={seconds}; HttpOnly; SameSite=Strict{secure}", keys.cookie_name())
}

/// Browsers read `//host` and `/\host` as another site.
fn own_path(path: &str) -> &str {
    let plain = path.bytes().all(|b| b.is_ascii_graphic() && b != b'\\');
    if plain && path.starts_with('/') && !path.starts_with("//") { path } else { "/" }
}
