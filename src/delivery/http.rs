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
#[serde(rename_all = "snake_case")]
pub enum Handled {
    /// `body` is the start of a refusal's, which may hold secrets.
    Answered { status: u16, retry_after: Option<Duration>, body: String },
    /// With `is_unreachable`, the request did not get to the handler, so the event cannot be the cause.
    Failed { is_unreachable: bool, cause: String },
    /// A listener does not want it.
    Skipped,
}

/// `timeout` is the one that the request has.
pub async fn post(request: RequestBuilder, timeout: Duration) -> Handled {
    let response = match request.send().await {
        Ok(response) => response,
        Err(error) if error.is_timeout() => {
            let cause = format!("timeout: no answer within {}", format_duration(timeout));
            return Handled::Failed { is_unreachable: error.is_connect(), cause };
        }
        Err(error) => {
            return Handled::Failed { is_unreachable: error.is_connect(), cause: http_client::describe(error) };
        }
    };
    let status = response.status();
    let retry_after = http_client::retry_after(&response);
    // Twice what is kept, so that a secret that lies across the limit is seen whole.
    let body = read_body(response, if status.is_success() { 0 } else { 2 * MAX_KEPT_BYTES }).await;
    Handled::Answered { status: status.as_u16(), retry_after, body: String::from_utf8_lossy(&body).into_owned() }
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
