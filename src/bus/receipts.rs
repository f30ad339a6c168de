//! Which messages a destination has taken ahead of its position. JetStream tells only up to where all are
//! acknowledged, so behind one failing event it cannot tell the delivered from the waiting.

use std::collections::BTreeSet;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde::{Deserialize, Serialize};

use super::error::BusError;
use super::state::State;

/// One record covers this many sequences.
const SPAN: u64 = 4096;

/// The delivered sequences of one span.
pub struct Receipts {
    span: u64,
    bits: Vec<u8>,
}

#[derive(Serialize, Deserialize)]
struct Stored {
    stream_created: String,
    /// In Base64, a bit for each sequence, the lowest first.
    bits: String,
}

fn key(consumer: &str, span: u64) -> String {
    format!("receipts.{consumer}.{}", span * SPAN)
}

/// The byte and the mask.
fn bit(seq: u64) -> (usize, u8) {
    ((seq % SPAN / 8) as usize, 1 << (seq % 8))
}

impl Receipts {
    pub fn covers(&self, seq: u64) -> bool {
        seq / SPAN == self.span
    }

    pub fn has(&self, seq: u64) -> bool {
        let (byte, mask) = bit(seq);
        self.covers(seq) && self.bits[byte] & mask != 0
    }
}

impl State {
    /// Those of the span that holds `seq`.
    pub async fn receipts(&self, consumer: &str, stream_created: &str, seq: u64) -> Result<Receipts, BusError> {
        self.read_receipts(consumer, stream_created, seq / SPAN).await.map(|(_, receipts)| receipts)
    }

    /// Several processes may deliver for one consumer, and each adds its own.
    pub async fn add_receipts(&self, consumer: &str, stream_created: &str, seqs: &[u64]) -> Result<(), BusError> {
        for span in seqs.iter().map(|seq| seq / SPAN).collect::<BTreeSet<_>>() {
            loop {
                let (version, Receipts { mut bits, .. }) = self.read_receipts(consumer, stream_created, span).await?;
                seqs.iter()
                    .filter(|seq| *seq / SPAN == span)
                    .map(|seq| bit(*seq))
                    .for_each(|(at, mask)| bits[at] |= mask);
                let stored = Stored { stream_created: stream_created.into(), bits: BASE64_STANDARD.encode(bits) };
                if self.store.swap_json(&key(consumer, span), version, &stored).await?.is_some() {
                    break;
                }
            }
        }
        Ok(())
    }

    async fn read_receipts(&self, consumer: &str, created: &str, span: u64) -> Result<(u64, Receipts), BusError> {
        let (version, stored) = self.store.get_json::<Stored>(&key(consumer, span)).await?.unzip();
        let current = stored.filter(|stored| stored.stream_created == created);
        let mut bits = current.and_then(|stored| BASE64_STANDARD.decode(stored.bits).ok()).unwrap_or_default();
        bits.resize(SPAN as usize / 8, 0);
        Ok((version.unwrap_or(0), Receipts { span, bits }))
    }
}
