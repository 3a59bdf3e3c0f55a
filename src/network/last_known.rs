//! The latest report of each type about each device.

use std::borrow::Cow;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use bytes::Bytes;
use lru::LruCache;
use smallvec::SmallVec;

use super::event;
use crate::config::SharedSettings;
use crate::model::{Identity, MonitoringEventReport, MonitoringType};
use crate::subscription::{Applied, Engine, Operation, Published, Refusal};
use crate::time::Timestamp;

/// What an entry costs beside its subject and its report: the key, the links and the table's slot.
const ENTRY_OVERHEAD: usize = 160;

/// Kept in memory within `intake.last_known_size`; the least recently used go first.
#[derive(Clone)]
pub struct LastKnown {
    settings: SharedSettings,
    reports: Arc<Mutex<Reports>>,
}

/// The kind of a report, and its subject.
type Key = (Cow<'static, str>, String);

struct Reports {
    entries: LruCache<Key, Entry, foldhash::fast::RandomState>,
    bytes: usize,
}

#[derive(Clone)]
struct Entry {
    time: Timestamp,
    report: Bytes,
}

/// A report on its way to the store.
struct Sighting {
    kind: Cow<'static, str>,
    subjects: SmallVec<[String; 1]>,
    entry: Entry,
}

impl LastKnown {
    pub fn new(settings: SharedSettings) -> Self {
        let reports = Reports {
            entries: LruCache::unbounded_with_hasher(Default::default()),
            bytes: 0,
        };
        Self {
            settings,
            reports: Arc::new(Mutex::new(reports)),
        }
    }

    /// [`Engine::apply`], which also remembers the reports among the operations once they are on
    /// disk. Those of a refused transaction, and duplicates, leave no trace.
    pub async fn apply(
        &self,
        engine: &Engine,
        operations: Vec<Operation>,
    ) -> Result<Applied, Refusal> {
        let sightings = sightings(&operations, Timestamp::now());
        let applied = engine.apply(operations).await?;
        let outcomes = sightings.into_iter().zip(&applied.events);
        let fresh = outcomes.filter(|(_, outcome)| **outcome != Published::Duplicate);
        self.remember(fresh.filter_map(|(sighting, _)| sighting));
        Ok(applied)
    }

    /// The latest report of this type under any of a device's names.
    pub fn get(
        &self,
        monitoring_type: &MonitoringType,
        identities: &[Identity],
    ) -> Option<MonitoringEventReport> {
        let mut reports = self.lock();
        let entries = identities.iter().filter_map(|identity| {
            let key = (monitoring_type.kind(), identity.subject());
            reports.entries.get(&key).cloned()
        });
        let latest = entries.max_by_key(|entry| entry.time)?;
        drop(reports);
        serde_json::from_str(str::from_utf8(&latest.report).ok()?).ok()
    }

    fn remember(&self, sightings: impl Iterator<Item = Sighting>) {
        let limit = self.settings.load().intake.last_known_size.bytes();
        let mut reports = self.lock();
        for sighting in sightings {
            for subject in sighting.subjects {
                reports.put((sighting.kind.clone(), subject), sighting.entry.clone());
            }
            reports.shrink_to(limit);
        }
    }

    fn lock(&self) -> MutexGuard<'_, Reports> {
        self.reports.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// One for each event among the operations.
fn sightings(operations: &[Operation], now: Timestamp) -> Vec<Option<Sighting>> {
    let events = operations.iter().filter_map(|operation| match operation {
        Operation::Publish(event) => Some(event),
        _ => None,
    });
    let sightings = events.map(|event| {
        let (monitoring_type, time) = event::report_heading(&event.item)?;
        Some(Sighting {
            kind: monitoring_type.kind(),
            subjects: event.subjects.clone(),
            entry: Entry {
                // A producer's fast clock must not pin its report against all later ones.
                time: time.min(now),
                report: event.item.body.clone(),
            },
        })
    });
    sightings.collect()
}

impl Reports {
    fn put(&mut self, key: Key, entry: Entry) {
        match self.entries.get_mut(&key) {
            Some(known) if known.time > entry.time => {}
            Some(known) => {
                self.bytes = self.bytes - known.report.len() + entry.report.len();
                *known = entry;
            }
            None => {
                self.bytes += cost(&key, &entry);
                self.entries.put(key, entry);
            }
        }
    }

    fn shrink_to(&mut self, limit: usize) {
        while self.bytes > limit
            && let Some((key, entry)) = self.entries.pop_lru()
        {
            self.bytes -= cost(&key, &entry);
        }
    }
}

fn cost((_, subject): &Key, entry: &Entry) -> usize {
    ENTRY_OVERHEAD + subject.len() + entry.report.len()
}
