//! The log of the router's own nats-server, which is the only place where it tells of some failures.

use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::ChildStderr;
use tokio::sync::oneshot;
use tokio_util::sync::CancellationToken;

/// After these, a stream or all of JetStream can stay unusable until the server restarts.
const WRITE_FAILURES: [&str; 4] =
    ["critical write error", "no space left on device", "disk quota exceeded", "will be disabled"];
/// The server would go on without the stream, and the router would then make an empty one over its files.
const UNDECRYPTED: &str = "Error decrypting our stream";
const WRONG_KEY: &str = "the store in DATA_DIR is encrypted: set JS_KEY to the key that it was written with";

/// Passes the server's warnings and errors on to our log. Reports that it is ready, or else why it is not.
/// `must_end` is cancelled when the server cannot go on, though it would.
pub async fn read(log: ChildStderr, report: oneshot::Sender<Result<(), String>>, must_end: CancellationToken) {
    let mut lines = BufReader::new(log).split(b'\n');
    let mut report = Some(report);
    let mut last = String::from("it said nothing");
    while let Ok(Some(line)) = lines.next_segment().await {
        last = String::from_utf8_lossy(&line).into_owned();
        if let Some(report) = report.take_if(|_| last.ends_with("Server is ready")) {
            let _ = report.send(Ok(()));
        } else if let Some(report) = report.take_if(|_| last.contains(UNDECRYPTED)) {
            // After a slow start nobody waits for the report any more.
            if report.send(Err(WRONG_KEY.into())).is_err() {
                tracing::error!("{WRONG_KEY}");
                must_end.cancel();
            }
        } else if let Some((_, text)) = ["[ERR] ", "[FTL] "].iter().find_map(|level| last.split_once(level)) {
            tracing::error!("nats-server: {text}");
            if WRITE_FAILURES.iter().any(|failure| text.to_lowercase().contains(failure)) {
                must_end.cancel();
            }
        } else if let Some((_, text)) = last.split_once("[WRN] ").filter(|(_, text)| !text.contains("Plaintext pass")) {
            tracing::warn!("nats-server: {text}");
        }
    }
    if let Some(report) = report {
        let _ = report.send(Err(last));
    }
}
