//! The records of what the core holds or may hold, and their index in memory.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use bytes::Bytes;
use foldhash::{HashMap, HashSet};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;
use tokio::sync::{Notify, watch};

use super::{Configuration, Core, Reference};
use crate::subscription::Operation;
use crate::time::Timestamp;

/// What the store keeps under a reference. While it does, the reference is not drawn again.
#[derive(Clone, Serialize, Deserialize)]
pub struct Record<Handle> {
    pub configuration: Configuration<Handle>,
    /// It was committed with its subscription. Any other is a stray, unless its change is under way.
    pub committed: bool,
    /// Set while the core may differ from the store. Only a correction that starts after this
    /// instant clears it, since until then the core may act on a request that it never answered.
    pub doubt: Option<Timestamp>,
}

impl<Handle: Serialize> Record<Handle> {
    pub fn entry<C: Core<Handle = Handle>>(&self) -> Entry {
        let mut bytes = serde_json::to_vec(self).expect("a record has only string keys");
        bytes.shrink_to_fit();
        Entry {
            reference: self.configuration.reference,
            subscription: self.configuration.subscription.as_str().into(),
            target: C::target(&self.configuration.handle).map(Arc::from),
            committed: self.committed,
            in_doubt: self.doubt.is_some(),
            bytes: bytes.into(),
        }
    }
}

/// A record in memory. It stays serialized, which takes a fraction of the room.
#[derive(Clone)]
pub struct Entry {
    pub reference: Reference,
    subscription: Arc<str>,
    target: Option<Arc<str>>,
    pub committed: bool,
    pub in_doubt: bool,
    bytes: Bytes,
}

impl Entry {
    pub fn record<Handle: DeserializeOwned>(&self) -> Record<Handle> {
        serde_json::from_slice(&self.bytes).expect("an entry is made from a record")
    }
}

/// One change to the records, for the store and then for the ledger.
#[derive(Clone)]
pub enum Edit {
    Put(Entry),
    Forget(Reference),
}

impl Edit {
    pub fn operation(&self, namespace: &'static str) -> Operation {
        match self {
            Self::Put(entry) => Operation::PutRecord {
                namespace,
                key: entry.reference.to_string(),
                value: entry.bytes.clone(),
            },
            Self::Forget(reference) => Operation::DeleteRecord {
                namespace,
                key: reference.to_string(),
            },
        }
    }
}

#[derive(Default)]
pub struct Ledger {
    state: Mutex<State>,
    flagged: Notify,
}

#[derive(Default)]
struct State {
    entries: HashMap<Reference, Entry>,
    by_subscription: HashMap<Arc<str>, SmallVec<[Reference; 2]>>,
    by_target: BTreeSet<(Arc<str>, u32)>,
    /// How many entries are not committed.
    strays: usize,
    /// Each receiver is closed when its [`Claim`] is dropped.
    claims: HashMap<Arc<str>, watch::Receiver<()>>,
    /// The references that those claims have drawn.
    drawn: HashMap<Reference, watch::Receiver<()>>,
    /// Subscriptions for the cleaner to look at.
    flagged: HashSet<Arc<str>>,
}

impl State {
    fn forget(&mut self, reference: Reference) {
        let Some(entry) = self.entries.remove(&reference) else {
            return;
        };
        self.strays -= usize::from(!entry.committed);
        if let Some(references) = self.by_subscription.get_mut(&entry.subscription) {
            references.retain(|other| *other != reference);
            if references.is_empty() {
                self.by_subscription.remove(&entry.subscription);
            }
        }
        if let Some(target) = entry.target {
            self.by_target.remove(&(target, reference.0));
        }
    }

    fn put(&mut self, entry: Entry) {
        let reference = entry.reference;
        self.forget(reference);
        let of_subscription = self.by_subscription.entry(entry.subscription.clone());
        of_subscription.or_default().push(reference);
        if let Some(target) = &entry.target {
            self.by_target.insert((target.clone(), reference.0));
        }
        self.strays += usize::from(!entry.committed);
        self.entries.insert(reference, entry);
    }

    fn of_subscription(&self, subscription: &str) -> impl Iterator<Item = &Entry> {
        let references = self.by_subscription.get(subscription).into_iter().flatten();
        references.filter_map(|reference| self.entries.get(reference))
    }
}

impl Ledger {
    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn put(&self, entry: Entry) {
        self.state().put(entry);
    }

    pub fn edit(&self, edits: impl IntoIterator<Item = Edit>) {
        let mut state = self.state();
        for edit in edits {
            match edit {
                Edit::Put(entry) => state.put(entry),
                Edit::Forget(reference) => state.forget(reference),
            }
        }
    }

    /// Waits for the outcome of the change that drew `reference`, if that is under way.
    pub async fn committed(&self, reference: Reference) -> Option<Entry> {
        let change = self.state().drawn.get(&reference).cloned();
        if let Some(change) = change {
            released(change).await;
        }
        let state = self.state();
        let entry = state.entries.get(&reference);
        entry.filter(|entry| entry.committed).cloned()
    }

    pub fn strays(&self) -> usize {
        self.state().strays
    }

    pub fn of_target(&self, target: &str) -> Vec<Reference> {
        let target: Arc<str> = target.into();
        let state = self.state();
        let range = state
            .by_target
            .range((target.clone(), 0)..=(target, u32::MAX));
        range.map(|(_, reference)| Reference(*reference)).collect()
    }

    /// Waits until nobody else works on the subscription.
    pub async fn claim(self: &Arc<Self>, subscription: &str) -> Claim {
        loop {
            let holder = {
                let mut state = self.state();
                match state.claims.get(subscription) {
                    Some(holder) => holder.clone(),
                    None => {
                        let (release, released) = watch::channel(());
                        let subscription: Arc<str> = subscription.into();
                        state.claims.insert(subscription.clone(), released);
                        return Claim {
                            ledger: self.clone(),
                            subscription,
                            drawn: None,
                            flags_doubts: true,
                            release,
                        };
                    }
                }
            };
            released(holder).await;
        }
    }

    /// Has the cleaner look at a subscription, if the core may hold anything for it.
    pub fn flag(&self, subscription: &str) {
        let mut state = self.state();
        if state.by_subscription.contains_key(subscription) {
            state.flagged.insert(subscription.into());
            self.flagged.notify_one();
        }
    }

    pub fn flag_all(&self) {
        let state = &mut *self.state();
        state.flagged.extend(state.by_subscription.keys().cloned());
        self.flagged.notify_one();
    }

    pub async fn take_flagged(&self) -> HashSet<Arc<str>> {
        self.flagged.notified().await;
        std::mem::take(&mut self.state().flagged)
    }
}

async fn released(mut claim: watch::Receiver<()>) {
    // Nothing is ever sent, so this ends when the sender is dropped.
    while claim.changed().await.is_ok() {}
}

/// The sole right to change one subscription's records, and to ask the core about it.
pub struct Claim {
    ledger: Arc<Ledger>,
    subscription: Arc<str>,
    drawn: Option<Reference>,
    /// Whether what is in doubt when this is dropped goes to the cleaner.
    pub flags_doubts: bool,
    release: watch::Sender<()>,
}

impl Claim {
    pub fn entries(&self) -> Vec<Entry> {
        let state = self.ledger.state();
        state.of_subscription(&self.subscription).cloned().collect()
    }

    pub fn current<Handle: DeserializeOwned>(&self) -> Option<Record<Handle>> {
        let entries = self.entries();
        let current = entries.iter().find(|entry| entry.committed);
        current.map(Entry::record)
    }

    /// A reference that is not in use. It is random, so that it needs no counter that nodes would
    /// have to share, and below 2^31, for cores that keep it in a signed integer.
    pub fn draw(&mut self) -> Reference {
        let mut state = self.ledger.state();
        loop {
            let reference = Reference(fastrand::u32(1..1 << 31));
            if !state.entries.contains_key(&reference) && !state.drawn.contains_key(&reference) {
                state.drawn.insert(reference, self.release.subscribe());
                self.drawn = Some(reference);
                return reference;
            }
        }
    }

    pub fn ledger(&self) -> &Ledger {
        &self.ledger
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        let mut state = self.ledger.state();
        state.claims.remove(&self.subscription);
        if let Some(reference) = self.drawn {
            state.drawn.remove(&reference);
        }
        let unsettled = |entry: &Entry| entry.in_doubt || !entry.committed;
        if self.flags_doubts && state.of_subscription(&self.subscription).any(unsettled) {
            state.flagged.insert(self.subscription.clone());
            self.ledger.flagged.notify_one();
        }
    }
}
