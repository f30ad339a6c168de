//! Finding out what this NATS user may publish to, without storing or changing anything.

use std::time::Duration;

use async_nats::HeaderMap;
use async_nats::header::NATS_EXPECTED_STREAM;
use bytes::Bytes;
use serde_json::Value;

use super::api::Api;
use super::error::BusError;
use super::names::covers;

/// NATS refuses at once, so silence is no refusal.
const PATIENCE: Duration = Duration::from_secs(1);

impl Api {
    /// Fails if this user may not create the consumer, pull from it, or acknowledge.
    pub async fn may_consume(&self, stream: &str, consumer: &str) -> Result<(), BusError> {
        let [create, pull] =
            ["CREATE", "MSG.NEXT"].map(|verb| self.subject(&format!("CONSUMER.{verb}.{stream}.{consumer}")));
        let ack = format!("$JS.ACK.{stream}.{consumer}.probe");
        tokio::try_join!(self.try_subject(&create), self.try_subject(&pull), self.try_subject(&ack)).map(drop)
    }

    /// Sends what JetStream can only turn down: it is no JSON, and expects a stream that cannot exist.
    pub async fn try_subject(&self, subject: &str) -> Result<(), BusError> {
        let mut headers = HeaderMap::new();
        headers.insert(NATS_EXPECTED_STREAM, "no.stream");
        match tokio::time::timeout(PATIENCE, self.request(subject, Some(headers), Bytes::from_static(b"{"))).await {
            Ok(Err(error @ (BusError::Denied(_) | BusError::Disconnected(_)))) => Err(error),
            _ => Ok(()),
        }
    }

    /// For subjects that others listen on, and that so cannot be tried. Empty if the server does not tell the user
    /// its permissions, which takes the right to ask.
    pub async fn forbidden<'s>(&self, subjects: &[&'s str]) -> Vec<&'s str> {
        let answer = tokio::time::timeout(PATIENCE, self.request("$SYS.REQ.USER.INFO", None, Bytes::new())).await;
        let Ok(Ok(answer)) = answer else { return Vec::new() };
        let user: Value = serde_json::from_slice(&answer.payload).unwrap_or_default();
        let lists = |list: &str, subject: &str| {
            let patterns = user["data"]["permissions"]["publish"][list].as_array()?;
            Some(patterns.iter().filter_map(Value::as_str).any(|pattern| covers(pattern, subject)))
        };
        let is_forbidden =
            |subject: &&str| lists("allow", subject) == Some(false) || lists("deny", subject) == Some(true);
        subjects.iter().copied().filter(is_forbidden).collect()
    }
}
