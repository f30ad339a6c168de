//! What `doctor` reads of the server and of our own streams. It creates nothing.

use super::Bus;
use super::nats::error::BusError;
use super::nats::limits::Allowance;
use super::nats::stream_info::StreamInfo;

impl Bus {
    /// Such as `[2, 11, 4]`.
    pub fn server_version(&self) -> Vec<u32> {
        self.api.server_version()
    }

    pub async fn allowance(&self) -> Result<Allowance, BusError> {
        self.api.allowance(self.settings.replicas.unwrap_or(1) as u64).await
    }

    /// Fails if this user may not write to our store of this kind, such as `parked`.
    pub async fn may_write(&self, kind: &str) -> Result<(), BusError> {
        self.api.try_subject(&format!("{}._internal.{kind}.probe", self.settings.namespace)).await
    }

    /// Fails if this user may not create the consumer, pull from it, or acknowledge.
    pub async fn may_consume(&self, stream: &str, consumer: &str) -> Result<(), BusError> {
        let [create, pull] =
            ["CREATE", "MSG.NEXT"].map(|verb| self.api.subject(&format!("CONSUMER.{verb}.{stream}.{consumer}")));
        let ack = format!("$JS.ACK.{stream}.{consumer}.probe");
        tokio::try_join!(self.api.try_subject(&create), self.api.try_subject(&pull), self.api.try_subject(&ack))
            .map(drop)
    }

    /// Those of the routes' subjects that the server says this user may not publish to.
    pub async fn forbidden<'s>(&self, subjects: &[&'s str]) -> Vec<&'s str> {
        self.api.forbidden(subjects).await
    }

    /// Fails if the stream has failed to write to its disk.
    pub async fn check_stream(&self, stream: &str) -> Result<(), BusError> {
        self.api.check_stream(stream).await
    }

    /// Our stores that exist so far. The stream of routed events is not among them.
    pub async fn stores(&self) -> Result<Vec<StreamInfo>, BusError> {
        let mut stores = Vec::new();
        for kind in ["ledger", "parked", "state", "deliveries", "dead", "redo", "owners", "jobs", "accounts"] {
            stores.extend(self.api.stream(&format!("{}-{kind}", self.settings.namespace)).await?);
        }
        Ok(stores)
    }
}
