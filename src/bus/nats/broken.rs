//! Finding a stream that has failed to write to its disk. Until its server restarts, such a stream describes itself as
//! usual and leaves every publish unanswered, while the streams beside it work.

use std::sync::atomic::Ordering::Relaxed;

use futures_util::future::try_join_all;
use serde::de::IgnoredAny;
use serde_json::{Value, json};

use super::api::Api;
use super::error::{BusError, code};

impl Api {
    /// Fails if one of `streams` is broken. It asks only if a publish has gone unanswered since they were last whole.
    pub(in crate::bus) async fn check_unbroken(&self, streams: impl Iterator<Item = &str>) -> Result<(), BusError> {
        let unanswered = self.unanswered.publishes.load(Relaxed);
        if self.unanswered.checked.load(Relaxed) != unanswered {
            try_join_all(streams.map(|stream| self.check_stream(stream))).await?;
            self.unanswered.checked.store(unanswered, Relaxed);
        }
        Ok(())
    }

    /// A request to delete a message that cannot exist changes nothing, and is the one that reveals the file's error.
    pub async fn check_stream(&self, stream: &str) -> Result<(), BusError> {
        // Replicas can take that request for a sign of damage, and reset their state.
        let info = self.call::<Value>(&format!("STREAM.INFO.{stream}"), &Value::Null).await;
        if !info.is_ok_and(|info| info["config"]["num_replicas"] == 1) {
            return Ok(());
        }
        let request = json!({"seq": i64::MAX, "no_erase": true});
        match self.call::<IgnoredAny>(&format!("STREAM.MSG.DELETE.{stream}"), &request).await {
            Err(BusError::Api { code: code::DELETE_FAILED, description }) if description.contains("/streams/") => {
                Err(BusError::Broken { stream: stream.into(), cause: description })
            }
            _ => Ok(()),
        }
    }
}
