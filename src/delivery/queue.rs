//! The events that wait on a channel. Each has a small entry in memory; only those at the front
//! have their bodies there too.

use std::collections::VecDeque;

use super::Item;
use crate::time::Timestamp;

/// A channel may keep this much even when the shared cache is full, so that channels with a
/// backlog cannot make the healthy ones read from disk.
const CACHE_FLOOR: u64 = 16 << 10;

/// One channel's share of the cache.
const CACHE_CEILING: u64 = 16 << 20;

/// How much is read from disk at once.
const PAGE_ENTRIES: usize = 512;
const PAGE_BYTES: u64 = 256 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Entry {
    /// Its place in the store. Positions rise in the order of arrival.
    pub position: u64,
    pub number: u64,
    pub accepted_at: Timestamp,
    pub size: u32,
    /// It is in the same batch as the entry before it.
    pub continues: bool,
    /// It arrived outside the channel's schedule.
    pub in_gap: bool,
}

#[derive(Debug, Default)]
pub(super) struct Queue {
    entries: VecDeque<Entry>,
    /// The bodies of the first entries.
    bodies: VecDeque<Item>,
    /// Each position at which the topic changes, with the new topic. Most channels have just one.
    topics: VecDeque<(u64, u64)>,
    bytes: u64,
    cached_bytes: u64,
    /// The next entry to come has nothing before it to continue.
    batch_broken: bool,
}

impl Queue {
    pub fn push(&mut self, mut entry: Entry, topic: u64, body: Option<Item>, cache_has_room: bool) {
        entry.continues &= !std::mem::take(&mut self.batch_broken);
        let unbroken = self.bodies.len() == self.entries.len();
        if self.entries.len() == self.entries.capacity() && self.entries.len() >= 256 {
            // Doubling would leave up to half of a large backlog's memory unused.
            self.entries.reserve_exact(self.entries.len() / 4);
        }
        self.entries.push_back(entry);
        self.bytes += u64::from(entry.size);
        if topic != self.topics.back().map_or(0, |(_, topic)| *topic) {
            self.topics.push_back((entry.position, topic));
        }
        if let Some(body) = body.filter(|_| unbroken && self.may_cache(cache_has_room)) {
            self.cache(body);
        }
    }

    pub fn may_cache(&self, cache_has_room: bool) -> bool {
        self.cached_bytes
            < if cache_has_room {
                CACHE_CEILING
            } else {
                CACHE_FLOOR
            }
    }

    fn cache(&mut self, body: Item) {
        self.cached_bytes += body.body.len() as u64;
        self.bodies.push_back(body);
    }

    pub fn entries(&self) -> &VecDeque<Entry> {
        &self.entries
    }

    pub fn topic(&self, entry: &Entry) -> u64 {
        let changes = self
            .topics
            .partition_point(|(from, _)| *from <= entry.position);
        changes.checked_sub(1).map_or(0, |last| self.topics[last].1)
    }

    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    pub fn cached_bytes(&self) -> u64 {
        self.cached_bytes
    }

    pub fn cached_bodies(&self) -> &VecDeque<Item> {
        &self.bodies
    }

    /// How many entries make up the first notification.
    pub fn first_run(&self) -> usize {
        let number = self.entries.front().map(|entry| entry.number);
        self.entries
            .iter()
            .take_while(|entry| Some(entry.number) == number)
            .count()
    }

    /// The first entry, with its body if that is in memory.
    pub fn pop(&mut self) -> Option<(Entry, Option<Item>)> {
        let entry = self.entries.pop_front()?;
        let body = self.bodies.pop_front();
        self.bytes -= u64::from(entry.size);
        self.cached_bytes -= body.as_ref().map_or(0, |item| item.body.len() as u64);
        while (self.topics.get(1)).is_some_and(|(from, _)| *from <= entry.position) {
            self.topics.pop_front();
        }
        if self.entries.is_empty() && self.entries.capacity() > PAGE_ENTRIES {
            *self = Self::default();
        }
        Some((entry, body))
    }

    /// Takes out the entries at these positions, which are sorted.
    pub fn remove(&mut self, positions: &[u64]) -> Vec<Entry> {
        let doomed = |entry: &Entry| positions.binary_search(&entry.position).is_ok();
        let mut owners = self.entries.iter();
        self.bodies.retain(|_| !owners.next().is_some_and(doomed));
        self.cached_bytes = self.bodies.iter().map(|item| item.body.len() as u64).sum();
        let removed: Vec<Entry> = self.entries.iter().copied().filter(doomed).collect();
        // What is left of a batch that lost its first entry has not started, so the rate holds it.
        let mut broken = false;
        self.entries.retain_mut(|entry| {
            let stays = !doomed(entry);
            match stays {
                true => entry.continues &= !std::mem::take(&mut broken),
                false => broken |= !entry.continues,
            }
            stays
        });
        self.batch_broken |= broken;
        for entry in &removed {
            self.bytes -= u64::from(entry.size);
        }
        let with_topic = |entry: &Entry| (entry.position, self.topic(entry));
        let mut topics: Vec<_> = self.entries.iter().map(with_topic).collect();
        topics.dedup_by_key(|(_, topic)| *topic);
        topics.shrink_to_fit();
        self.topics = topics.into();
        removed
    }

    /// The next entry counts as the start of a batch, since those before it may not have been sent.
    pub fn break_batch(&mut self) {
        match self.entries.front_mut() {
            Some(entry) => entry.continues = false,
            None => self.batch_broken = true,
        }
    }

    /// Frees the bodies; they are read again when the channel can send.
    pub fn forget_bodies(&mut self) {
        self.bodies = VecDeque::new();
        self.cached_bytes = 0;
    }

    /// The positions to read so that the first `needed` entries have bodies, and a page more if
    /// `ahead`.
    pub fn to_read(&self, needed: usize, ahead: bool, cache_has_room: bool) -> Vec<u64> {
        let page_bytes = if cache_has_room {
            PAGE_BYTES
        } else {
            CACHE_FLOOR
        };
        let mut bytes = 0;
        let missing = self.entries.iter().enumerate().skip(self.bodies.len());
        missing
            .take_while(|(index, entry)| {
                bytes += u64::from(entry.size);
                *index < needed
                    || (ahead && *index < self.bodies.len() + PAGE_ENTRIES && bytes <= page_bytes)
            })
            .map(|(_, entry)| entry.position)
            .collect()
    }

    /// Takes in bodies that were read, in order, and gives the positions that the store lacked.
    /// Entries may have left the queue meanwhile, and bodies may have been forgotten.
    pub fn fill(&mut self, page: Vec<(u64, Option<Item>)>) -> Vec<u64> {
        let mut lost = Vec::new();
        for (position, body) in page {
            let next = self.entries.get(self.bodies.len());
            match body {
                Some(body) if next.is_some_and(|entry| entry.position == position) => {
                    self.cache(body)
                }
                Some(_) => {}
                None => lost.push(position),
            }
        }
        lost
    }
}
