//! The accounts API, which `openapi.json` describes.

use std::sync::Arc;

use axum::Router;
use axum::body::{Body, to_bytes};
use axum::extract::rejection::PathRejection;
use axum::extract::{Path, RawQuery, Request, State};
use axum::http::StatusCode;
use axum::http::header::{CACHE_CONTROL, CONTENT_TYPE, WWW_AUTHENTICATE};
use axum::middleware::{Next, from_fn_with_state};
use axum::response::{IntoResponse, Response};
use axum::routing::{any, get};
use secrecy::{ExposeSecret, SecretString};
use serde::Serialize;
use serde_json::json;
use url::form_urlencoded;

use super::auth::token::Token;
use crate::bus::BusError;
use crate::config::keyring::Binding;
use crate::config::units;
use crate::ingress::Connection;
use crate::ops::accounts::AccountAdmin;
use crate::ops::accounts::error::AccountError;
use crate::ops::accounts::request::{self, check_name};
use crate::ops::progress::NO_PROGRESS;

const PAGE: usize = 100;
const MAX_PAGE: usize = 1000;
const BODY_TIME: std::time::Duration = std::time::Duration::from_secs(10);

struct Api {
    accounts: AccountAdmin,
    token: Token,
}

type Answer = Result<Response, AccountError>;
type Name = Result<Path<String>, PathRejection>;

pub fn routes(accounts: AccountAdmin, token: Option<SecretString>, console_token: Option<&SecretString>) -> Router {
    let off = |cause: &'static str| {
        Router::new().route("/api/{*rest}", any(async move || problem(StatusCode::NOT_FOUND, "api_off", cause)))
    };
    let Some(token) = token else { return off("the API is off: API_TOKEN is not set") };
    if console_token.is_some_and(|other| other.expose_secret() == token.expose_secret()) {
        tracing::error!("the API is off: API_TOKEN must differ from ADMIN_TOKEN");
        return off("the API is off: see the router's log");
    }
    if accounts.bus.accounts.settings.keyring.newest().is_none() {
        tracing::warn!("the API stores no account: API_TOKEN is set, but SECRETS_KEY is not");
    }
    let api = Arc::new(Api { accounts, token: Token::new("API", &token) });
    let no_method = async || problem(StatusCode::METHOD_NOT_ALLOWED, "method_not_allowed", "see /api/v1/openapi.json");
    Router::new()
        .route("/api/v1/openapi.json", get(([(CONTENT_TYPE, "application/json")], include_str!("openapi.json"))))
        .route("/api/v1/accounts", get(list))
        .route("/api/v1/accounts/{name}", get(show).put(put).delete(remove))
        .method_not_allowed_fallback(no_method)
        .route("/api/{*rest}", any(async || problem(StatusCode::NOT_FOUND, "not_found", "the API has no such path")))
        .route_layer(from_fn_with_state(api.clone(), admit))
        .with_state(api)
}

async fn admit(State(api): State<Arc<Api>>, request: Request, next: Next) -> Response {
    let connection = request.extensions().get::<Arc<Connection>>().cloned();
    if api.token.is_in(request.headers(), connection.as_deref()).await {
        let _working = connection.as_deref().map(Connection::work);
        return next.run(request).await;
    }
    let refusal = problem(StatusCode::UNAUTHORIZED, "unauthorized", "send API_TOKEN as `Authorization: Bearer …`");
    ([(WWW_AUTHENTICATE, "Bearer")], refusal).into_response()
}

async fn list(State(api): State<Arc<Api>>, RawQuery(query): RawQuery) -> Answer {
    let [limit, after] = parameters(query, ["limit", "after"])?;
    let limit = limit.map_or(Ok(PAGE), |limit| units::number(&limit, MAX_PAGE));
    let limit = limit.map_err(|cause| AccountError::invalid("limit", cause))?;
    Ok(reply(StatusCode::OK, &api.accounts.page(|_| true, &after.unwrap_or_default(), limit).await?))
}

async fn show(State(api): State<Arc<Api>>, name: Name) -> Answer {
    Ok(reply(StatusCode::OK, &api.accounts.get(&valid(name)?).await?.ok_or(AccountError::NotFound)?))
}

async fn put(State(api): State<Arc<Api>>, name: Name, body: Body) -> Answer {
    let name = valid(name)?;
    let body = tokio::time::timeout(BODY_TIME, to_bytes(body, request::MAX_BYTES)).await.ok().and_then(Result::ok);
    let body = body.ok_or_else(|| AccountError::invalid("body", "it is over 64 KiB, or did not arrive whole"))?;
    // A tenant may have chosen the text. With a value that opens anywhere, it could use a secret of the platform's.
    let credentials = request::parse(&body, &api.accounts.bus.accounts.settings.keyring, &[Binding::Account(&name)])?;
    let is_new = api.accounts.put(&name, credentials, false).await?;
    let status = if is_new { StatusCode::CREATED } else { StatusCode::OK };
    let removed = || AccountError::Conflict("it was stored, and another request has removed it since".into());
    Ok(reply(status, &api.accounts.get(&name).await?.ok_or_else(removed)?))
}

async fn remove(State(api): State<Arc<Api>>, name: Name, RawQuery(query): RawQuery) -> Answer {
    let name = valid(name)?;
    let erase = match parameters(query, ["erase"])?[0].as_deref() {
        None | Some("false") => false,
        Some("true") => true,
        Some(_) => return Err(AccountError::invalid("erase", "expected true or false")),
    };
    // A task, so that an erasure goes on if the connection is closed.
    let removal = tokio::spawn(async move { api.accounts.remove(&name, erase, NO_PROGRESS).await });
    removal.await.map_err(|cause| BusError::Client(cause.to_string()))??;
    Ok(StatusCode::NO_CONTENT.into_response())
}

fn valid(name: Name) -> Result<String, AccountError> {
    let name = name.map(|Path(name)| name).unwrap_or_default();
    check_name(&name).map(|()| name)
}

/// A mistyped parameter is refused: `?earse=true` must not pass for a removal that erased.
fn parameters<const N: usize>(query: Option<String>, names: [&str; N]) -> Result<[Option<String>; N], AccountError> {
    let mut values = [const { None }; N];
    for (name, value) in form_urlencoded::parse(query.unwrap_or_default().as_bytes()) {
        let unknown = || AccountError::invalid("query", format!("its parameters are: {}", names.join(", ")));
        let position = names.iter().position(|known| *known == name).ok_or_else(unknown)?;
        if values[position].replace(value.into_owned()).is_some() {
            return Err(AccountError::invalid(names[position], "it is given twice"));
        }
    }
    Ok(values)
}

fn reply(status: StatusCode, body: &impl Serialize) -> Response {
    let headers = [(CONTENT_TYPE, "application/json"), (CACHE_CONTROL, "no-store")];
    (status, headers, serde_json::to_string(body).unwrap_or_default()).into_response()
}

fn problem(status: StatusCode, error: &str, message: &str) -> Response {
    reply(status, &json!({"error": error, "message": message}))
}

impl IntoResponse for AccountError {
    fn into_response(self) -> Response {
        let message = self.to_string();
        let (status, error) = match self {
            Self::Invalid { field, .. } => {
                let body = json!({"error": "invalid_request", "field": field, "message": message});
                return reply(StatusCode::BAD_REQUEST, &body);
            }
            Self::NotFound => (StatusCode::NOT_FOUND, "not_found"),
            Self::Conflict(_) => (StatusCode::CONFLICT, "conflict"),
            Self::Key(_) => (StatusCode::SERVICE_UNAVAILABLE, "secrets_key"),
            Self::Bus(_) => (StatusCode::SERVICE_UNAVAILABLE, "unavailable"),
        };
        if status.is_server_error() {
            tracing::error!(cause = message, "a request to the API failed");
        }
        problem(status, error, &message)
    }
}
