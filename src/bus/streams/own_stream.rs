//! Creating the router's own stream of events, and adding subjects to it.

use std::time::Duration;

use serde_json::json;
use tokio::task::JoinHandle;

use crate::bus::nats::api::Api;
use crate::bus::nats::connect::connect_for_slow_requests;
use crate::bus::nats::error::{BusError, StreamFault};
use crate::bus::nats::limits::Size;
use crate::bus::nats::locate::uncovered_by;
use crate::bus::nats::stream_info::{StreamInfo, nanos};
use crate::clock::DAY;
use crate::config::nats::NatsSettings;

/// Stripe's 72 hours of retries, and some slack.
const DUPLICATE_WINDOW: Duration = Duration::from_secs(74 * 3600);
/// Its part of an account's storage, in percent, where NATS requires a size.
const SHARE: u64 = 40;
/// At each change NATS compares every pair of a stream's subjects, and meanwhile reads nothing more from the
/// connection that asked. With 10,000 subjects that takes seconds, and on 2.10 over half a minute.
const MANY_SUBJECTS: usize = 500;

pub(in crate::bus) fn name(settings: &NatsSettings) -> String {
    format!("{}-events", settings.namespace)
}

/// Gives the stream some subjects that it lacks.
pub(in crate::bus) struct Extension {
    pub settings: NatsSettings,
    /// None if it does not exist yet.
    pub stream: Option<StreamInfo>,
    pub subjects: Vec<String>,
}

/// Runs one slow extension at a time, which no health check or webhook waits for.
#[derive(Default)]
pub(in crate::bus) struct SlowExtension {
    running: Option<JoinHandle<Result<StreamInfo, BusError>>>,
    last_failure: Option<BusError>,
}

impl Extension {
    pub fn is_slow(&self) -> bool {
        self.subjects.len() + self.stream.as_ref().map_or(0, |info| info.subjects().count()) > MANY_SUBJECTS
    }

    pub async fn run(self, api: Api) -> Result<StreamInfo, BusError> {
        let api = if self.is_slow() { connect_for_slow_requests(&self.settings).await? } else { api };
        tokio::select! {
            result = self.request(&api) => result,
            // No answer will come on a new connection.
            () = api.disconnected() => Err(BusError::Disconnected("the connection was lost".into())),
        }
    }

    async fn request(self, api: &Api) -> Result<StreamInfo, BusError> {
        let info = match self.stream {
            Some(info) => info,
            None => {
                let config = json!({
                    "name": name(&self.settings),
                    "description": "stripe-router: routed events, format 1",
                    "subjects": self.subjects,
                    "storage": "file",
                    "retention": "limits",
                    "discard": "new",
                    "max_age": nanos(30 * DAY),
                    "duplicate_window": nanos(DUPLICATE_WINDOW),
                    "num_replicas": self.settings.replicas.unwrap_or(1),
                });
                let size = Size { given: self.settings.stream_max_bytes, default: None, share: SHARE };
                let created = api.create_within_limits(config, size).await;
                created.map_err(|error| StreamFault::NotCreated(name(&self.settings), error.into()))?
            }
        };
        // Two routers adding at once can undo each other's subjects. Each finds its own missing again, and adds it.
        let wanted: Vec<&str> = self.subjects.iter().map(String::as_str).collect();
        let subjects: Vec<&str> = info.subjects().chain(uncovered_by(std::slice::from_ref(&info), &wanted)).collect();
        api.update_stream(&info, &json!({"subjects": subjects})).await
    }
}

impl SlowExtension {
    /// Starts it unless one is running. Fails if the last one did.
    pub async fn start(&mut self, extension: Extension, api: &Api) -> Result<(), BusError> {
        if let Some(ended) = self.running.take_if(|task| task.is_finished()) {
            // `extension` may be from before this one ended, and would undo it. The next call starts afresh.
            self.last_failure = ended.await.ok().and_then(Result::err);
        } else if self.running.is_none() {
            let subjects = extension.subjects.len();
            tracing::info!(subjects, "adding subjects to a large stream: their events get 500 until that is done");
            self.running = Some(tokio::spawn(extension.run(api.clone())));
        }
        self.last_failure.clone().map_or(Ok(()), Err)
    }
}
