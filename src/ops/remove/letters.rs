//! Deleting a dead letter, which its delivery record is told first.

use crate::bus::delivery::letters::DeadLetter;
use crate::bus::delivery::records::{DeliveryKey, DeliveryRecord};
use crate::bus::{Bus, BusError};
use crate::ops::query::Item;

/// `note` adds to the record what became of the letter.
pub async fn close(
    bus: &Bus,
    item: &Item,
    dead: &DeadLetter,
    note: impl Fn(&mut DeliveryRecord),
) -> Result<(), BusError> {
    let id = item.id(&item.event());
    let key =
        DeliveryKey { account: item.account(), object: item.object_key(), event: &id, destination: &dead.destination };
    let close = |record: &mut DeliveryRecord| {
        record.closed = record.closed.max(Some(dead.died));
        note(record);
        true
    };
    let record = async || match bus.deliveries.change(key, close).await {
        Err(error) if !error.is_outage() => Ok(false),
        recorded => recorded,
    };
    let is_recorded = record().await?;
    bus.letters.delete_dead(dead).await?;
    // A full NATS is one reason to get rid of letters, and may have room for the record now.
    if is_recorded { Ok(()) } else { record().await.map(drop) }
}
