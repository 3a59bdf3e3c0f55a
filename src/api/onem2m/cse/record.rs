//! What the CSE keeps in the store.

use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::api::onem2m::resource::{Event, EventType, Id, Receiver, Resource};
use crate::api::onem2m::syntax::{Category, Release};
use crate::delivery::Policy;

/// The CSEBase's key in the store, by which it is found whatever its ID.
pub const BASE_KEY: &str = "base";

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Record {
    Resource(Arc<Resource>),
    PastEvent(Arc<PastEvent>),
    Relay(Arc<Relay>),
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Key {
    Resource(Id),
    /// The watched resource, and the event's place among those of its type.
    PastEvent(Id, EventType, u64),
    Relay(Id),
}

/// An event that is kept for the `psn` of later subscriptions.
#[derive(Debug, Serialize, Deserialize)]
pub struct PastEvent {
    pub watched: Id,
    /// That of the watched resource.
    pub owner: String,
    pub sequence: u64,
    pub event: Event,
}

/// A queue in the engine for notifications that are only passing through this CSE.
#[derive(Debug, Serialize, Deserialize)]
pub struct Relay {
    /// Its subscription in the engine.
    pub id: Id,
    /// The group that aggregates, or the AE that is forwarded to.
    pub host: Id,
    pub terms: Terms,
}

/// Notifications to one host on equal terms share a relay.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Terms {
    pub owner: String,
    pub receiver: Receiver,
    pub release: Release,
    pub category: Option<Category>,
    pub policy: Policy,
}

impl Record {
    pub fn key(&self) -> Key {
        match self {
            Self::Resource(resource) => Key::Resource(resource.id.clone()),
            Self::PastEvent(past) => past.key(),
            Self::Relay(relay) => Key::Relay(relay.id.clone()),
        }
    }

    pub fn owner(&self) -> &str {
        match self {
            Self::Resource(resource) => &resource.owner,
            Self::PastEvent(past) => &past.owner,
            Self::Relay(relay) => &relay.terms.owner,
        }
    }
}

impl PastEvent {
    pub fn key(&self) -> Key {
        Key::PastEvent(self.watched.clone(), self.event.event_type, self.sequence)
    }
}

impl Relay {
    pub fn references(&self) -> Vec<Id> {
        let receiver = self.terms.receiver.application();
        receiver.into_iter().chain([&self.host]).cloned().collect()
    }
}

/// The key in the store.
impl fmt::Display for Key {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Resource(id) => write!(formatter, "resource/{id}"),
            Self::PastEvent(watched, _, sequence) => {
                write!(formatter, "event/{watched}/{sequence}")
            }
            Self::Relay(id) => write!(formatter, "relay/{id}"),
        }
    }
}
