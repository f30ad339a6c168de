//! Requests for a path that is not served. One that carries a Stripe signature shows a mistyped endpoint or a proxy's
//! prefix, and every event is being refused for it.

use axum::http::{HeaderMap, Method, StatusCode, Uri};
use axum::response::{IntoResponse, Response};

use super::WEBHOOK_PATH;
use super::answer::{Answer, Refusal};
use crate::stripe::accounts::is_valid_name;
use crate::telemetry::throttle::Throttle;
use crate::text::clip;

pub async fn handle(method: Method, uri: Uri, headers: HeaderMap) -> Response {
    static LINES: Throttle = Throttle::new();
    if method != Method::POST || !headers.contains_key("stripe-signature") {
        return StatusCode::NOT_FOUND.into_response();
    }
    let path = uri.path();
    LINES.run(|suppressed| {
        let account = path.split_once(WEBHOOK_PATH).and_then(|(_, rest)| rest.strip_prefix('/'));
        let account = account.map(|name| name.trim_end_matches('/')).filter(|name| is_valid_name(name));
        let right_path = account.map_or(WEBHOOK_PATH.into(), |name| format!("{WEBHOOK_PATH}/{name}"));
        let cause = "correct the endpoint's URL in Stripe, or have the proxy remove its prefix";
        let path = clip(path, 200);
        let error = Refusal::WrongPath.name();
        tracing::warn!(path = path.as_ref(), right_path, error, cause, suppressed, "refused");
    });
    Answer::Refused(Refusal::WrongPath).into_response()
}
