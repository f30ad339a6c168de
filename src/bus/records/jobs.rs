//! The queue of waiting events to look at again. Any router may take a job, and takes over a dead router's.

use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;

use crate::bus::nats::consumer::{Consumers, Durable};
use crate::bus::nats::error::BusError;
use crate::bus::nats::pull::Puller;
use crate::bus::nats::store::Store;

/// Short, so that an event is released within 5 s even if the router that took its job is killed.
pub const ACK_WAIT: Duration = Duration::from_secs(3);

#[derive(Clone)]
pub struct Jobs(pub(in crate::bus) Arc<Store>);

impl Jobs {
    pub async fn add(&self, job: &impl Serialize) -> Result<(), BusError> {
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
