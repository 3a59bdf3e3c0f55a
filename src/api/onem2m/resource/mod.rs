//! The resource types, with the rules that need nothing but the resource itself.
//!
//! A type's serialized form is both its record and, less `state`, its attributes on the wire.

mod access;
mod application;
mod conditions;
mod container;
mod criteria;
mod group;
mod kind;
mod schedule;
mod subscription;

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

pub use access::{AccessPolicy, Operation, Rule};
pub use application::Application;
pub use conditions::{Bounds, Conditions};
pub use container::{Container, Instance};
pub use criteria::{Event, EventType};
pub use group::{Consistency, Group, Member, Virtual};
pub use kind::Kind;
pub use schedule::Timetable;
pub use subscription::{Content, Receiver, Subscription, Target};

use super::syntax::{Attributes, Release, Result, Time};

/// A resource ID, or the id of one of the engine's subscriptions.
pub type Id = Arc<str>;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Resource {
    pub id: Id,
    /// Empty for the CSEBase.
    pub parent: Id,
    pub name: String,
    /// Where it stands in the order of creation.
    pub sequence: u64,
    /// Whose quota it uses: the authenticated client, or else the creator.
    pub owner: String,
    /// Who has access while it has no policies.
    pub creator: String,
    /// Whether the creator asked to be shown as `cr`.
    pub shows_creator: bool,
    pub created: Time,
    pub modified: Time,
    pub expires: Option<Time>,
    pub labels: Option<Vec<String>>,
    pub policies: Vec<Id>,
    pub body: Body,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Body {
    AccessPolicy(AccessPolicy),
    Application(Application),
    Container(Container),
    Instance(Instance),
    Base,
    Group(Group),
    Schedule(Timetable),
    Subscription(Box<Subscription>),
}

impl Body {
    /// A body that has read nothing yet.
    pub fn blank(kind: Kind) -> Self {
        match kind {
            Kind::AccessPolicy => Self::AccessPolicy(Default::default()),
            Kind::Application => Self::Application(Default::default()),
            Kind::Container => Self::Container(Default::default()),
            Kind::Instance => Self::Instance(Default::default()),
            Kind::Base => Self::Base,
            Kind::Group => Self::Group(Default::default()),
            Kind::Schedule => Self::Schedule(Default::default()),
            Kind::Subscription => Self::Subscription(Default::default()),
        }
    }

    /// Takes the type's own attributes from a create or an update.
    pub fn read(&mut self, attributes: &mut Attributes) -> Result<()> {
        match self {
            Self::AccessPolicy(policy) => policy.read(attributes),
            Self::Application(application) => application.read(attributes),
            Self::Container(container) => container.read(attributes),
            Self::Instance(instance) => instance.read(attributes),
            Self::Base => Ok(()),
            Self::Group(group) => group.read(attributes),
            Self::Schedule(timetable) => timetable.read(attributes),
            Self::Subscription(subscription) => subscription.read(attributes),
        }
    }
}

impl Resource {
    pub fn kind(&self) -> Kind {
        match self.body {
            Body::AccessPolicy(_) => Kind::AccessPolicy,
            Body::Application(_) => Kind::Application,
            Body::Container(_) => Kind::Container,
            Body::Instance(_) => Kind::Instance,
            Body::Base => Kind::Base,
            Body::Group(_) => Kind::Group,
            Body::Schedule(_) => Kind::Schedule,
            Body::Subscription(_) => Kind::Subscription,
        }
    }

    pub fn as_application(&self) -> Option<&Application> {
        match &self.body {
            Body::Application(application) => Some(application),
            _ => None,
        }
    }

    pub fn as_group(&self) -> Option<&Group> {
        match &self.body {
            Body::Group(group) => Some(group),
            _ => None,
        }
    }

    pub fn as_subscription(&self) -> Option<&Subscription> {
        match &self.body {
            Body::Subscription(subscription) => Some(subscription),
            _ => None,
        }
    }

    /// The other resources, and the engine's subscriptions, whose changes concern this one.
    pub fn references(&self) -> Vec<Id> {
        let mut references = self.policies.clone();
        match &self.body {
            Body::Group(group) => references.extend(group.references().cloned()),
            Body::Subscription(subscription) => {
                references.extend(subscription.state.references().cloned());
            }
            _ => {}
        }
        references
    }

    /// Every attribute, by its short name.
    pub fn attributes(&self) -> Map<String, Value> {
        let own = match &self.body {
            Body::AccessPolicy(policy) => json!(policy),
            Body::Application(application) => json!(application),
            Body::Container(container) => json!(container),
            Body::Instance(instance) => instance.attributes(),
            Body::Base => json!({
                "csi": format!("/{}", self.id),
                // An infrastructure node.
                "cst": 1,
                "srt": Kind::ALL,
                "srv": Release::ALL,
                "csz": ["application/json"],
                "ncp": "lowestPriorityOldestFirst",
            }),
            Body::Group(group) => group.attributes(),
            Body::Schedule(timetable) => json!(timetable),
            Body::Subscription(subscription) => json!(subscription),
        };
        let common = json!({
            "ty": self.kind(),
            "ri": self.id,
            "pi": self.parent,
            "rn": self.name,
            "ct": self.created,
            "lt": self.modified,
            "et": self.expires,
            "lbl": self.labels,
            "acpi": (!self.policies.is_empty()).then_some(&self.policies),
            "cr": self.shows_creator.then_some(&self.creator),
            "aei": (self.kind() == Kind::Application).then_some(&self.id),
        });
        let members = [own, common].into_iter().flat_map(|part| match part {
            Value::Object(members) => members,
            _ => Map::new(),
        });
        members
            .filter(|(name, value)| !value.is_null() && name != "state")
            .collect()
    }

    /// Some attributes under the type's wrapper: `{"m2m:cnt": {...}}`.
    pub fn wrap(&self, attributes: Map<String, Value>) -> Value {
        let wrapper = self.kind().wrapper().to_owned();
        Value::Object(Map::from_iter([(wrapper, attributes.into())]))
    }

    /// These attributes only; one that the resource does not have is null.
    pub fn excerpt<'a>(&self, names: impl IntoIterator<Item = &'a String>) -> Value {
        let mut all = self.attributes();
        let pick = |name: &String| (name.clone(), all.remove(name).unwrap_or_default());
        self.wrap(names.into_iter().map(pick).collect())
    }

    pub fn representation(&self) -> Value {
        self.wrap(self.attributes())
    }
}
