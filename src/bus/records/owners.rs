//! What `follow` knows of each Stripe object, and the routers' uptime.

use std::sync::Arc;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::bus::nats::error::BusError;
use crate::bus::nats::names::token;
use crate::bus::nats::store::Store;
use crate::bus::nats::versioned::Versioned;
use crate::stripe::account_id::AccountId;

/// An object's key has four parts, so this is none's.
pub const UPTIME: &str = "uptime";

#[derive(Clone)]
pub struct Owners(pub(in crate::bus) Arc<Store>);

pub fn object_key(account: &AccountId, connect: Option<&str>, livemode: Option<bool>, id: &str) -> String {
    let mode = livemode.map_or("none", |live| if live { "live" } else { "test" });
    [&token(account), &*connect.map_or("=".into(), token), mode, &token(id)].join(".")
}

impl Owners {
    /// `Old` is the record's layout in format 1.
    pub async fn get<T, Old>(&self, key: &str) -> Result<Option<Versioned<T>>, BusError>
    where
        T: DeserializeOwned,
        Old: DeserializeOwned + Into<T>,
    {
        self.0.get(key).await?.as_ref().map(Versioned::read::<Old>).transpose()
    }

    /// Gives the new version, or None if the record is not at `version`, where 0 stands for none.
    pub async fn swap(&self, key: &str, version: u64, value: &impl Serialize) -> Result<Option<u64>, BusError> {
        self.0.swap_json(key, version, value).await
    }
}
