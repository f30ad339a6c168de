//! Who may see the console, and which requests may act.
//!
//! Pages have no JavaScript and load nothing from elsewhere. An action is a POST with a form token, and is refused if
//! the browser says that another site sent it.

use std::net::IpAddr;
use std::sync::Arc;

use axum::body::{Body, to_bytes};
use axum::extract::Request;
use axum::http::uri::Authority;
use axum::http::{HeaderMap, HeaderValue, StatusCode};
use axum::middleware::Next;
use axum::response::Response;
use url::form_urlencoded;

use super::keys::FORM_TOKEN;
use super::login;
use super::token::header;
use crate::admin::console::Shared;
use crate::admin::ui::Page;
use crate::ingress::Connection;

const MAX_FORM_BYTES: usize = 8 << 10;
const SESSION_ENDED: &str = "Your session had ended, so nothing was sent or changed. Sign in, then try again.";

const HARDENING: [(&str, &str); 6] = [
    (
        "content-security-policy",
        "default-src 'none'; style-src 'self'; img-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'",
    ),
    ("x-content-type-options", "nosniff"),
    ("cache-control", "no-store"),
    // Under `no-referrer`, browsers send `Origin: null` with our own forms.
    ("referrer-policy", "same-origin"),
    ("cross-origin-resource-policy", "same-origin"),
    ("x-frame-options", "DENY"),
];

pub async fn harden(mut response: Response) -> Response {
    for (name, value) in HARDENING {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    response
}

/// Refuses what another site asked for, and, where there is no token, what was not meant for this machine.
pub async fn check_source(console: Shared, request: Request, next: Next) -> Response {
    let headers = request.headers();
    if console.keys.token.is_none() && !is_local(headers) {
        return forbidden("Without ADMIN_TOKEN, the console answers only at localhost, and not through a proxy.");
    }
    let is_link = request.method().is_safe() && header(headers, "sec-fetch-dest").is_none_or(|to| to == "document");
    if !is_link && !is_same_origin(headers) {
        return forbidden("This request came from another site.");
    }
    next.run(request).await
}

/// Asks for the token where there is one, and for the form token with every action.
pub async fn admit(console: Shared, request: Request, next: Next) -> Response {
    let is_action = !request.method().is_safe();
    let connection = request.extensions().get::<Arc<Connection>>().map(Arc::as_ref);
    if !login::is_signed_in(&console.keys, request.headers(), connection).await {
        // These two actions have a page at the same address, which counts again.
        let has_page = !is_action || matches!(request.uri().path(), "/replay" | "/discard");
        let wanted = request.uri().path_and_query().filter(|_| has_page).map_or("/", |path| path.as_str());
        return login::form(wanted, is_action.then_some(SESSION_ENDED));
    }
    if !is_action {
        return next.run(request).await;
    }
    let (head, body) = request.into_parts();
    let form = to_bytes(body, MAX_FORM_BYTES).await.unwrap_or_default();
    if !form_urlencoded::parse(&form).any(|(name, value)| name == FORM_TOKEN && console.keys.is_form_token(&value)) {
        return forbidden("This form is out of date, and nothing was done. Go back, reload the page and try again.");
    }
    next.run(Request::from_parts(head, Body::from(form))).await
}

fn forbidden(why: &str) -> Response {
    Page::problem(StatusCode::FORBIDDEN, "Refused", why).bare()
}

/// Another site can point its own name at 127.0.0.1, and a proxy can bring the world there.
fn is_local(headers: &HeaderMap) -> bool {
    let proxied = ["forwarded", "x-forwarded-for", "x-real-ip"].iter().any(|name| headers.contains_key(*name));
    let is_loopback = |authority: Authority| {
        let host = authority.host().trim_matches(['[', ']']);
        host.eq_ignore_ascii_case("localhost") || host.parse().is_ok_and(|ip: IpAddr| ip.to_canonical().is_loopback())
    };
    !proxied && header(headers, "host").and_then(|host| host.parse().ok()).is_some_and(is_loopback)
}

/// `Sec-Fetch-Site` comes first, as it stays true behind a proxy that rewrites `Host`. Only a client that is no
/// browser sends neither header.
fn is_same_origin(headers: &HeaderMap) -> bool {
    match (header(headers, "sec-fetch-site"), header(headers, "origin")) {
        (Some(site), _) => site == "same-origin",
        (None, Some(origin)) => origin
            .split_once("://")
            .zip(header(headers, "host"))
            .is_some_and(|((_, origin), host)| origin.eq_ignore_ascii_case(host)),
        (None, None) => true,
    }
}
