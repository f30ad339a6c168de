//! What the webhook answers, and how each answer is counted.

use axum::body::Body;
use axum::http::header::CONTENT_TYPE;
use axum::http::{HeaderValue, StatusCode};
use axum::response::{IntoResponse, Response};
use strum::{IntoStaticStr, VariantArray};

use crate::routing::Reason;
use crate::telemetry::metrics;

pub enum Answer {
    Stored { subjects: Vec<String>, duplicate: bool },
    Filtered(Reason),
    Refused(Refusal),
}

/// With the cause, for the log.
pub type Refused = (Refusal, String);

/// The names are public: in answers, logs and metrics.
#[derive(Clone, Copy, IntoStaticStr, VariantArray)]
#[strum(serialize_all = "snake_case")]
pub enum Refusal {
    InvalidSignature,
    InvalidEvent,
    TooLarge,
    PublishFailed,
    /// The body did not arrive in time, or broke off.
    Timeout,
    Overloaded,
    /// A signed request to a path that is not the webhook's.
    WrongPath,
    /// A named account holds all that it may.
    OverQuota,
}

impl Refusal {
    pub const ALL: [Self; Self::VARIANTS.len()] = *Self::VARIANTS.first_chunk().unwrap();

    pub fn name(self) -> &'static str {
        self.into()
    }

    fn status(self) -> StatusCode {
        match self {
            Self::InvalidSignature | Self::InvalidEvent => StatusCode::BAD_REQUEST,
            Self::TooLarge => StatusCode::PAYLOAD_TOO_LARGE,
            Self::PublishFailed => StatusCode::INTERNAL_SERVER_ERROR,
            Self::Timeout => StatusCode::REQUEST_TIMEOUT,
            Self::Overloaded => StatusCode::SERVICE_UNAVAILABLE,
            Self::WrongPath => StatusCode::NOT_FOUND,
            Self::OverQuota => StatusCode::TOO_MANY_REQUESTS,
        }
    }
}

/// Every series starts at 0, so that an alert sees its first increase.
pub fn register_metrics() {
    for outcome in ["stored", "duplicate", "filtered"].into_iter().chain(Refusal::ALL.map(Refusal::name)) {
        drop(metrics::get().webhooks.get_or_create(&[("outcome", outcome)]));
    }
    for reason in Reason::ALL {
        drop(metrics::get().unrouted.get_or_create(&[("reason", reason.name())]));
        drop(metrics::get().parked_attention.get_or_create(&[("reason", reason.name())]));
    }
}

impl IntoResponse for Answer {
    fn into_response(self) -> Response {
        let (status, outcome, body) = match self {
            Self::Stored { subjects, duplicate } => {
                let subjects = serde_json::to_string(&subjects).unwrap_or_default();
                let body = [r#"{"received":true,"subjects":"#, &subjects, "}"].concat();
                (StatusCode::OK, if duplicate { "duplicate" } else { "stored" }, body)
            }
            Self::Filtered(reason) => (
                StatusCode::OK,
                "filtered",
                format!(r#"{{"received":true,"filtered":true,"reason":"{}"}}"#, reason.name()),
            ),
            Self::Refused(refusal) => {
                (refusal.status(), refusal.name(), format!(r#"{{"error":"{}"}}"#, refusal.name()))
            }
        };
        metrics::get().webhooks.get_or_create(&[("outcome", outcome)]).inc();
        (status, [(CONTENT_TYPE, HeaderValue::from_static("application/json"))], Body::from(body)).into_response()
    }
}
