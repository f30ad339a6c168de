//! One POST to a handler, from a router or from `listen`.

use std::time::Duration;

use humantime::format_duration;
use reqwest::{RequestBuilder, Response};
use serde::{Deserialize, Serialize};

use crate::http_client;

/// So much of a refusal's body is kept in its record.
pub const MAX_KEPT_BYTES: usize = 2 << 10;
/// An answer's body is read this far, so that its connection can be used again.
const MAX_READ_BYTES: usize = 64 << 10;
const MAX_READ_TIME: Duration = Duration::from_millis(250);

#[derive(Serialize, Deserialize)]
pub struct Answer {
    pub status: u16,
    pub retry_after: Option<Duration>,
    /// The start of a refusal's body, which may hold secrets.
    pub body: String,
}

#[derive(Serialize, Deserialize)]
pub struct NoAnswer {
    /// The request did not get to the handler, so the event cannot be the cause.
    pub is_unreachable: bool,
    pub cause: String,
}

/// `timeout` is the one that the request has.
pub async fn post(request: RequestBuilder, timeout: Duration) -> Result<Answer, NoAnswer> {
    let response = request.send().await.map_err(|error| NoAnswer {
        is_unreachable: error.is_connect(),
        cause: match error.is_timeout() {
            true => format!("timeout: no answer within {}", format_duration(timeout)),
            false => http_client::describe(error),
        },
    })?;
    let status = response.status();
    let retry_after = http_client::retry_after(&response);
    // Twice what is kept, so that a secret that lies across the limit is seen whole.
    let body = read_body(response, if status.is_success() { 0 } else { 2 * MAX_KEPT_BYTES }).await;
    Ok(Answer { status: status.as_u16(), retry_after, body: String::from_utf8_lossy(&body).into_owned() })
}

/// Returns the first `keep` bytes.
async fn read_body(mut response: Response, keep: usize) -> Vec<u8> {
    let mut start = Vec::new();
    let mut read = 0;
    let drain = async {
        while read < MAX_READ_BYTES
            && let Ok(Some(chunk)) = response.chunk().await
        {
            start.extend_from_slice(&chunk[..chunk.len().min(keep - start.len())]);
            read += chunk.len();
        }
    };
    let _ = tokio::time::timeout(MAX_READ_TIME, drain).await;
    start
}
