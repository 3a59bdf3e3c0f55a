//! The 256 partitions into which subscriptions fall, so that nodes can share them out.

use serde::{Deserialize, Serialize};

/// A hash that is the same in every release and on every machine: FNV-1a, with the parts kept apart.
pub fn stable_hash(parts: &[&str]) -> u64 {
    let step = |hash: u64, byte: u8| (hash ^ u64::from(byte)).wrapping_mul(0x0100_0000_01b3);
    parts.iter().fold(0xcbf2_9ce4_8422_2325, |hash, part| {
        // 0xff is in no UTF-8 text.
        step(part.bytes().fold(hash, step), 0xff)
    })
}

/// The partition of a row is the low byte of its key or position; the rest is a counter.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Partition(pub u8);

impl Partition {
    pub fn of_id(subscription: &str) -> Self {
        let bytes = stable_hash(&[subscription]).to_le_bytes();
        Self(bytes.into_iter().fold(0, |folded, byte| folded ^ byte))
    }

    pub fn of_key(key: u64) -> Self {
        Self(key as u8)
    }

    pub fn key(self, counter: u64) -> u64 {
        counter << 8 | u64::from(self.0)
    }

    pub fn counter(key: u64) -> u64 {
        key >> 8
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Partitions([u64; 4]);

impl Partitions {
    /// A fresh id that falls into one of these partitions, of which there is at least one.
    pub fn new_id(self) -> String {
        loop {
            let id = crate::random::identifier();
            if self.contains(Partition::of_id(&id)) {
                return id;
            }
        }
    }

    pub const ALL: Self = Self([u64::MAX; 4]);

    pub fn contains(&self, partition: Partition) -> bool {
        self.0[usize::from(partition.0 / 64)] >> (partition.0 % 64) & 1 == 1
    }

    pub fn iter(self) -> impl Iterator<Item = Partition> {
        (0..=u8::MAX)
            .map(Partition)
            .filter(move |partition| self.contains(*partition))
    }

    pub fn union(self, other: Self) -> Self {
        Self(std::array::from_fn(|word| self.0[word] | other.0[word]))
    }

    pub fn without(self, other: Self) -> Self {
        Self(std::array::from_fn(|word| self.0[word] & !other.0[word]))
    }

    pub fn len(&self) -> usize {
        self.0.iter().map(|word| word.count_ones() as usize).sum()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }
}

impl FromIterator<Partition> for Partitions {
    fn from_iter<I: IntoIterator<Item = Partition>>(partitions: I) -> Self {
        let mut set = Self::default();
        for Partition(number) in partitions {
            set.0[usize::from(number / 64)] |= 1 << (number % 64);
        }
        set
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Stored rows depend on these values.
    #[test]
    fn the_hash_never_changes() {
        assert_eq!(stable_hash(&["a"]), 0x089b_c907_b544_c769);
        assert_ne!(stable_hash(&["ab", "c"]), stable_hash(&["a", "bc"]));
    }

    #[test]
    fn ids_reach_every_partition() {
        let reached: Partitions = (0..5000)
            .map(|n| Partition::of_id(&format!("id{n}")))
            .collect();
        assert_eq!(reached, Partitions::ALL);
    }
}
