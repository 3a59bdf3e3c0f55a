//! The records in memory, with their indexes. Everything here follows from the records alone.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ops::ControlFlow;
use std::sync::Arc;

use super::record::{Key, PastEvent, Record, Relay};
use crate::api::onem2m::resource::{Body, EventType, Id, Kind, Resource, Virtual};
use crate::api::onem2m::syntax::{Code, Names, Result};
use crate::delivery::Schedule;
use crate::time::Timestamp;

/// What a record is charged beyond its length, for its entries in the indexes.
const OVERHEAD: usize = 512;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    pub resources: usize,
    pub bytes: usize,
}

/// A record, with the length of its stored form.
pub type Measured<T> = (T, usize);

/// What an address leads to.
pub enum Place {
    Resource(Arc<Resource>),
    /// A container's `la` or `ol`, whether or not it has instances.
    Edge(Arc<Resource>, Virtual),
    /// A group's `fopt`, and what follows it, with its leading slash.
    FanOut(Arc<Resource>, String),
}

pub struct Tree {
    pub names: Names,
    resources: HashMap<Id, Measured<Arc<Resource>>>,
    relays: HashMap<Id, Measured<Arc<Relay>>>,
    history: BTreeMap<(Id, EventType, u64), Measured<Arc<PastEvent>>>,
    /// By parent, type and order of creation.
    children: BTreeMap<(Id, Kind, u64), Id>,
    by_name: HashMap<(Id, String), Id>,
    expiries: BTreeSet<(Timestamp, Id)>,
    /// Pairs of an id and a resource or relay that refers to it.
    references: BTreeSet<(Id, Id)>,
    usage: HashMap<String, Usage>,
    total_bytes: usize,
    last_sequence: u64,
}

impl Tree {
    pub fn new(names: Names) -> Self {
        Self {
            names,
            resources: HashMap::new(),
            relays: HashMap::new(),
            history: BTreeMap::new(),
            children: BTreeMap::new(),
            by_name: HashMap::new(),
            expiries: BTreeSet::new(),
            references: BTreeSet::new(),
            usage: HashMap::new(),
            total_bytes: 0,
            last_sequence: 0,
        }
    }

    /// Adds a record, and gives back the one that it replaces.
    pub fn insert(&mut self, record: Record, length: usize) -> Option<Measured<Record>> {
        let replaced = self.remove(&record.key());
        let charge = charge(&record, length);
        let usage = self.usage.entry(record.owner().to_owned()).or_default();
        usage.resources += charge.resources;
        usage.bytes += charge.bytes;
        self.total_bytes += charge.bytes;
        match record {
            Record::Resource(resource) => {
                let (id, parent) = (&resource.id, &resource.parent);
                self.last_sequence = self.last_sequence.max(resource.sequence);
                let position = (parent.clone(), resource.kind(), resource.sequence);
                self.children.insert(position, id.clone());
                self.by_name
                    .insert((parent.clone(), resource.name.clone()), id.clone());
                self.expiries
                    .extend(resource.expires.map(|time| (time.0, id.clone())));
                self.references.extend(pairs(resource.references(), id));
                self.resources.insert(id.clone(), (resource, length));
            }
            Record::PastEvent(past) => {
                self.last_sequence = self.last_sequence.max(past.sequence);
                let position = (past.watched.clone(), past.event.event_type, past.sequence);
                self.history.insert(position, (past, length));
            }
            Record::Relay(relay) => {
                self.references.extend(pairs(relay.references(), &relay.id));
                self.relays.insert(relay.id.clone(), (relay, length));
            }
        }
        replaced
    }

    pub fn remove(&mut self, key: &Key) -> Option<Measured<Record>> {
        let (record, length) = match key {
            Key::Resource(id) => {
                let (resource, length) = self.resources.remove(id)?;
                let parent = &resource.parent;
                self.children
                    .remove(&(parent.clone(), resource.kind(), resource.sequence));
                self.by_name
                    .remove(&(parent.clone(), resource.name.clone()));
                if let Some(time) = resource.expires {
                    self.expiries.remove(&(time.0, id.clone()));
                }
                self.forget_references(resource.references(), id);
                (Record::Resource(resource), length)
            }
            Key::PastEvent(watched, event_type, sequence) => {
                let (past, length) =
                    self.history
                        .remove(&(watched.clone(), *event_type, *sequence))?;
                (Record::PastEvent(past), length)
            }
            Key::Relay(id) => {
                let (relay, length) = self.relays.remove(id)?;
                self.forget_references(relay.references(), id);
                (Record::Relay(relay), length)
            }
        };
        let charge = charge(&record, length);
        self.total_bytes -= charge.bytes;
        if let Some(usage) = self.usage.get_mut(record.owner()) {
            usage.resources -= charge.resources;
            usage.bytes -= charge.bytes;
            if usage.bytes == 0 {
                self.usage.remove(record.owner());
            }
        }
        Some((record, length))
    }

    fn forget_references(&mut self, references: Vec<Id>, referrer: &Id) {
        for pair in pairs(references, referrer) {
            self.references.remove(&pair);
        }
    }

    /// Above that of every resource and past event.
    pub fn next_sequence(&self) -> u64 {
        self.last_sequence + 1
    }

    pub fn usage(&self, owner: &str) -> Usage {
        self.usage.get(owner).copied().unwrap_or_default()
    }

    pub fn total_bytes(&self) -> usize {
        self.total_bytes
    }

    pub fn get(&self, id: &str) -> Option<&Arc<Resource>> {
        self.resources.get(id).map(|(resource, _)| resource)
    }

    /// The length of a resource's record, which is about that of its representation.
    pub fn length(&self, id: &str) -> usize {
        self.resources.get(id).map_or(0, |(_, length)| *length)
    }

    pub fn relay(&self, id: &str) -> Option<&Arc<Relay>> {
        self.relays.get(id).map(|(relay, _)| relay)
    }

    /// The subscriptions that the engine should have for us.
    pub fn engine_ids(&self) -> impl Iterator<Item = &Id> {
        let resources = self.resources.values();
        let direct = resources
            .filter_map(|(resource, _)| resource.as_subscription()?.state.engine_id.as_ref());
        direct.chain(self.relays.keys())
    }

    pub fn child(&self, parent: &Id, name: &str) -> Option<&Arc<Resource>> {
        self.get(self.by_name.get(&(parent.clone(), name.to_owned()))?)
    }

    pub fn oldest(&self, parent: &Id, kind: Kind) -> Option<&Arc<Resource>> {
        self.children(parent, kind).next()
    }

    /// Oldest first.
    pub fn children(
        &self,
        parent: &Id,
        kind: Kind,
    ) -> impl DoubleEndedIterator<Item = &Arc<Resource>> + use<'_> {
        let range = (parent.clone(), kind, 0)..=(parent.clone(), kind, u64::MAX);
        self.children
            .range(range)
            .filter_map(|(_, id)| self.get(id))
    }

    /// Visits the descendants down to `levels` below `parent`, each before its own children.
    pub fn walk<'a>(
        &'a self,
        parent: &Resource,
        levels: usize,
        visit: &mut impl FnMut(&'a Arc<Resource>) -> ControlFlow<()>,
    ) -> ControlFlow<()> {
        let kinds = Kind::ALL
            .into_iter()
            .filter(|kind| levels > 0 && parent.kind().may_hold(*kind));
        for child in kinds.flat_map(|kind| self.children(&parent.id, kind)) {
            visit(child)?;
            self.walk(child, levels - 1, visit)?;
        }
        ControlFlow::Continue(())
    }

    /// The resource, its parent, and so on up to the CSEBase.
    pub fn lineage<'a>(&'a self, resource: &'a Resource) -> impl Iterator<Item = &'a Resource> {
        std::iter::successors(Some(resource), |child| {
            self.get(&child.parent).map(Arc::as_ref)
        })
    }

    /// The structured, CSE-relative address.
    pub fn path(&self, resource: &Resource) -> String {
        let mut names: Vec<&str> = self
            .lineage(resource)
            .map(|step| step.name.as_str())
            .collect();
        names.reverse();
        names.join("/")
    }

    /// The schedule that is a child of the resource, if there is one.
    pub fn schedule(&self, parent: &Id) -> Option<&Schedule> {
        match &self.oldest(parent, Kind::Schedule)?.body {
            Body::Schedule(timetable) => timetable.schedule(),
            _ => None,
        }
    }

    /// The resources and relays that refer to `id`.
    pub fn referrers(&self, id: &Id) -> impl Iterator<Item = &Id> + use<'_> {
        let id = id.clone();
        let from = self.references.range((id.clone(), Id::default())..);
        from.take_while(move |(referred, _)| *referred == id)
            .map(|(_, referrer)| referrer)
    }

    /// The kept events of one type, oldest first.
    pub fn history(
        &self,
        watched: &Id,
        event_type: EventType,
    ) -> impl DoubleEndedIterator<Item = &Measured<Arc<PastEvent>>> + use<'_> {
        let range = (watched.clone(), event_type, 0)..=(watched.clone(), event_type, u64::MAX);
        self.history.range(range).map(|(_, past)| past)
    }

    pub fn next_expiry(&self) -> Option<&(Timestamp, Id)> {
        self.expiries.first()
    }

    /// Follows an address of any form.
    pub fn locate(&self, address: &str) -> Result<Place> {
        let not_found = || Code::NotFound.because(format_args!("there is no resource {address:?}"));
        let mut segments = self.names.localize(address)?.split('/');
        let first = match segments.next().unwrap_or_default() {
            name if name == "-" || name == self.names.cse_name => &self.names.cse_id,
            id => id,
        };
        let mut resource = self.get(first).ok_or_else(not_found)?;
        while let Some(name) = segments.next() {
            resource = match Virtual::under(resource.kind(), name) {
                None => self.child(&resource.id, name).ok_or_else(not_found)?,
                Some(Virtual::FanOut) => {
                    let tail = segments.map(|segment| format!("/{segment}")).collect();
                    return Ok(Place::FanOut(resource.clone(), tail));
                }
                Some(_) if segments.next().is_some() => return Err(not_found()),
                Some(edge) => return Ok(Place::Edge(resource.clone(), edge)),
            };
        }
        Ok(Place::Resource(resource.clone()))
    }

    /// The resource of that type that an address names, if any.
    pub fn find(&self, address: &str, kind: Kind) -> Option<Arc<Resource>> {
        match self.locate(address) {
            Ok(Place::Resource(resource)) if resource.kind() == kind => Some(resource),
            _ => None,
        }
    }
}

fn pairs(references: Vec<Id>, referrer: &Id) -> impl Iterator<Item = (Id, Id)> {
    references
        .into_iter()
        .map(|referred| (referred, referrer.clone()))
}

fn charge(record: &Record, length: usize) -> Usage {
    Usage {
        resources: usize::from(!matches!(record, Record::PastEvent(_))),
        bytes: length + OVERHEAD,
    }
}
