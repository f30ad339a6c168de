//! The queue of waiting events to look at again. Any router may take a job, and takes over a dead router's.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::api::Record;
use super::consumer::{Consumers, Durable};
use super::error::BusError;
use super::headers;
use super::pull::Puller;
use super::store::Store;
use crate::clock::Time;

/// Short, so that an event is released within 5 s even if the router that took its job is killed.
const ACK_WAIT: Duration = Duration::from_secs(3);

pub struct Jobs(pub(super) Store);

#[derive(Serialize, Deserialize)]
pub struct Job {
    pub account: String,
    pub event: String,
    /// Set for the end of the event's wait. A job without it says that something was learnt.
    pub due: Option<Time>,
}

impl Job {
    pub fn read(record: &Record) -> Result<Self, BusError> {
        headers::check_version(&record.headers)?;
        Ok(serde_json::from_slice(&record.body)?)
    }
}

impl Jobs {
    pub async fn add(&self, job: &Job) -> Result<(), BusError> {
        self.0.put_json("review", job).await
    }

    pub async fn puller(&self) -> Result<Puller, BusError> {
        self.0.info().await?;
        self.0.ensure().await?;
        let filter = self.0.subject("review");
        let durable =
            Durable { stream: &self.0.name, name: &self.0.name, description: "", filter: &filter, ack_wait: ACK_WAIT };
        Consumers(self.0.api.clone()).ensure(&durable, None).await?;
        Puller::new(&self.0.api, durable.stream, durable.name).await
    }
}
