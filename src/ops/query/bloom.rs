//! A Bloom filter of ids. It is stored, so its hashing is part of the format.
//!
//! An id sets the bits `(a + i × b) mod 2⁶⁴ mod bits`, where `a` and `b` are the first two little-endian 64-bit words
//! of its SHA-256.

use std::collections::HashSet;

use sha2::{Digest, Sha256};

/// Together they give one false match in 15,000.
const BITS_PER_ID: usize = 20;
const PROBES: u64 = 14;
/// Fits any NATS server's message size. Past it false matches grow, which costs only time.
const MAX_BYTES: usize = 32 << 10;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Hashed(u64, u64);

impl Hashed {
    pub fn of(id: &str) -> Self {
        let digest = Sha256::digest(id);
        let word = |at: usize| u64::from_le_bytes(std::array::from_fn(|byte| digest[at + byte]));
        Self(word(0), word(8))
    }

    /// Each byte and mask, in a filter of this many bytes.
    fn bits(self, bytes: usize) -> impl Iterator<Item = (usize, u8)> {
        (0..PROBES).map(move |probe| {
            let bit = self.0.wrapping_add(probe.wrapping_mul(self.1)) % (8 * bytes as u64);
            ((bit / 8) as usize, 1 << (bit % 8))
        })
    }

    pub fn may_be_in(self, filter: &[u8]) -> bool {
        !filter.is_empty() && self.bits(filter.len()).all(|(byte, mask)| filter[byte] & mask != 0)
    }
}

pub fn filter_of(ids: &HashSet<Hashed>) -> Vec<u8> {
    let bytes = (ids.len() * BITS_PER_ID).div_ceil(8).min(MAX_BYTES);
    let mut filter = vec![0; bytes];
    ids.iter().flat_map(|id| id.bits(bytes)).for_each(|(byte, mask)| filter[byte] |= mask);
    filter
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_never_misses_an_id_and_rarely_invents_one() {
        let id = |n: u32| Hashed::of(&format!("pi_{n}"));
        let filter = filter_of(&(0..2000).map(id).collect());
        assert!((0..2000).all(|n| id(n).may_be_in(&filter)));
        assert!((2000..102_000).filter(|n| id(*n).may_be_in(&filter)).count() < 30);
        assert!(!id(0).may_be_in(&filter_of(&HashSet::new())));
    }
}
