//! Create (TS-0004, 7.3.3.5), and what it shares with update.

use std::sync::Arc;

use serde_json::{Map, Value, json};

use super::dispatch::{Attempt, Call, Outcome, Stage, unwrap_content};
use super::transaction::{Transaction, over_limit};
use crate::api::onem2m::request::{Reply, Request, Shape};
use crate::api::onem2m::resource::{
    Body, EventType, Id, Kind, Operation, Resource, Timetable, Virtual,
};
use crate::api::onem2m::syntax::{Attributes, Code, Error, Result, Time};
use crate::config::onem2m::is_resource_name;
use crate::random;

impl Transaction<'_> {
    pub fn create(&mut self, parent: &Arc<Resource>, attempt: &Attempt) -> Result<Outcome> {
        let request = &*attempt.request;
        let kind = request
            .details
            .kind
            .ok_or_else(|| Error::invalid("ty", "is required"))?;
        check_parent(parent.kind(), kind)?;
        self.require(request, Operation::Create, parent)?;
        if kind == Kind::Subscription {
            self.require(request, Operation::Retrieve, parent)?;
        }

        let given = unwrap_content(request, kind)?;
        let mut attributes = Attributes::new(given.clone(), true);
        let mut resource = self.begin_resource(parent, kind, attempt, &mut attributes)?;
        let calls = self.revise(&mut resource, attributes, attempt)?;
        self.check_room(parent, &resource)?;
        if !calls.is_empty() {
            let subscription = resource.id;
            return Ok(Outcome::Verify {
                subscription,
                calls,
            });
        }

        let holdings = self.holdings(request.owner());
        let resource = self.insert(parent, resource)?;
        self.check_quotas(request.owner(), &holdings)?;
        Ok(Outcome::Done(self.created(&resource, &given, request)))
    }

    /// A resource with its identity, and nothing else yet.
    fn begin_resource(
        &self,
        parent: &Resource,
        kind: Kind,
        attempt: &Attempt,
        attributes: &mut Attributes,
    ) -> Result<Resource> {
        let request = &attempt.request;
        let id: Id = match (&attempt.stage, kind) {
            (_, Kind::Application) => self.admit_application(request)?,
            (Stage::Verified { subscription, .. }, _) => subscription.clone(),
            (Stage::First, _) => format!("{}{}", kind.short_name(), random::identifier()).into(),
        };
        let fixed_name =
            (parent.kind() == Kind::Subscription).then_some(Timetable::NAME_UNDER_SUBSCRIPTION);
        let name = match (attributes.take::<String>("rn")?.flatten(), fixed_name) {
            (Some(name), Some(fixed)) if name != fixed => {
                return Err(Error::invalid("rn", format_args!("expected {fixed}")));
            }
            (Some(name), _) if !is_resource_name(&name) => {
                let expected =
                    "expected a letter or digit, then up to 127 letters, digits, '-', '.' or '_'";
                return Err(Error::invalid("rn", expected));
            }
            (Some(name), _) => name,
            (None, Some(fixed)) => fixed.to_owned(),
            (None, None) => format!("{}_{}", kind.short_name(), random::identifier()),
        };
        let shows_creator = kind.attribute_names().contains(&"cr")
            && match attributes.take::<Value>("cr")? {
                Some(Some(_)) => return Err(Error::invalid("cr", "only null is allowed")),
                asked => asked.is_some(),
            };
        Ok(Resource {
            id,
            parent: parent.id.clone(),
            name,
            sequence: self.tree().next_sequence(),
            owner: request.owner().to_owned(),
            creator: request.originator.clone(),
            shows_creator,
            created: Time(self.now),
            modified: Time(self.now),
            expires: Some(self.latest_expiry()),
            labels: None,
            policies: Vec::new(),
            body: Body::blank(kind),
        })
    }

    /// The AE-ID under which the originator may register (TS-0001, 10.2.2.2).
    fn admit_application(&self, request: &Request) -> Result<Id> {
        let (id, names) = (&request.originator, &self.tree().names);
        if *id == names.origin() || *id == names.cse_name {
            return Err(
                Code::SecurityAssociationRequired.because("an AE cannot take the CSE's own name")
            );
        }
        // A client's own ID was given by the operator, whatever its first letter.
        let is_allowed = id.starts_with(['C', 'S']) || request.client.as_ref() == Some(id);
        if !is_allowed || !is_resource_name(id) {
            let reason = "X-M2M-Origin: an AE-ID is C or S, then letters, digits, '-', '.' or '_'";
            return Err(Code::AppRuleValidationFailed.because(reason));
        }
        if self.tree().get(id).is_some() {
            return Err(
                Code::AlreadyRegistered.because(format_args!("{id:?} is already registered"))
            );
        }
        Ok(id.as_str().into())
    }

    fn latest_expiry(&self) -> Time {
        Time(self.now + self.options().max_lifetime.0)
    }

    /// Applies a request's attributes to a resource that is not in the tree yet, or to a copy of
    /// one that is. Gives the verification requests that must succeed before it may be stored.
    pub fn revise(
        &self,
        resource: &mut Resource,
        mut attributes: Attributes,
        attempt: &Attempt,
    ) -> Result<Vec<Call>> {
        let shown = resource.kind().attribute_names();
        attributes.optional("lbl", &mut resource.labels)?;
        if let Some(asked) = attributes.take::<Time>("et")? {
            if asked.is_some_and(|time| time.0 <= self.now) {
                return Err(Error::invalid("et", "is in the past"));
            }
            resource.expires = asked.into_iter().chain([self.latest_expiry()]).min();
        }
        if shown.contains(&"acpi") {
            self.read_policies(&mut attributes, "acpi", &mut resource.policies)?;
        }

        let touched = |name| attributes.peek(name).is_some();
        let changes = super::targets::Changes {
            addresses: touched("nu"),
            forwarding: touched("nfu"),
            subscriber: touched("su"),
            counter: touched("exc"),
            sampling: touched("ln") || touched("bn"),
        };
        let names_application = touched("api");
        resource.body.read(&mut attributes)?;
        match &mut resource.body {
            Body::Group(group) => self.settle_group(group, &mut attributes)?,
            Body::Application(application) if names_application => {
                application.check_app_id(attempt.request.release)?;
            }
            _ => {}
        }
        attributes.finish(&shown)?;
        self.settle_subscription(resource, changes, attempt)
    }

    /// Reads a list of policies, in any address form, into their resource IDs.
    pub fn read_policies(
        &self,
        attributes: &mut Attributes,
        name: &str,
        slot: &mut Vec<Id>,
    ) -> Result<()> {
        if attributes.peek(name).is_none() {
            return Ok(());
        }
        let mut addresses: Vec<String> = Vec::new();
        attributes.list(name, &mut addresses)?;
        slot.clear();
        let mut seen = std::collections::HashSet::new();
        for address in addresses {
            let policy = self
                .tree()
                .find(&address, Kind::AccessPolicy)
                .ok_or_else(|| {
                    Error::invalid(
                        name,
                        format_args!("{address:?} is not an accessControlPolicy of this CSE"),
                    )
                })?;
            slot.extend(seen.insert(policy.id.clone()).then(|| policy.id.clone()));
        }
        Ok(())
    }

    fn check_room(&self, parent: &Resource, resource: &Resource) -> Result<()> {
        let (tree, options, name) = (self.tree(), self.options(), &resource.name);
        if tree.child(&parent.id, name).is_some() || Virtual::under(parent.kind(), name).is_some() {
            return Err(Code::Conflict.because(format_args!("the name {name:?} is taken")));
        }
        if tree.lineage(parent).count() > options.max_tree_depth {
            return Err(over_limit("max_tree_depth", options.max_tree_depth));
        }
        let mut siblings = tree.children(&parent.id, resource.kind());
        let limit = options.max_subscriptions_per_resource;
        match resource.kind() {
            Kind::Schedule if siblings.next().is_some() => {
                Err(Code::Conflict.because("the resource has a schedule already"))
            }
            Kind::Subscription if siblings.nth(limit.saturating_sub(1)).is_some() => {
                Err(over_limit("max_subscriptions_per_resource", limit))
            }
            _ => Ok(()),
        }
    }

    /// Puts a new resource in the tree, with all that follows from it.
    fn insert(&mut self, parent: &Arc<Resource>, mut resource: Resource) -> Result<Arc<Resource>> {
        let mut holder = Resource::clone(parent);
        match (&mut holder.body, &mut resource.body) {
            (Body::Container(container), Body::Instance(instance)) => {
                container.admit(instance)?;
                resource.expires = container.cap_expiry(resource.created, resource.expires);
                holder.modified = Time(self.now);
                self.put_resource(holder);
            }
            // The CSEBase is not in the store until it has a child.
            (Body::Base, _) => drop(self.put_resource(holder)),
            _ => {}
        }
        let resource = self.store(resource);
        match resource.kind() {
            Kind::Instance => self.evict(&parent.id),
            Kind::Application => self.reconnect_referrers(&resource.id),
            Kind::Schedule => self.reschedule(&parent.id),
            Kind::Subscription => self.replay_history(&resource),
            _ => {}
        }
        self.announce(
            &parent.id,
            EventType::ChildCreated,
            &resource,
            Default::default(),
        );
        Ok(resource)
    }

    fn created(&self, resource: &Resource, given: &Map<String, Value>, request: &Request) -> Reply {
        let path = self.tree().path(resource);
        let content = match request.details.query.shape {
            Some(Shape::Nothing) => None,
            Some(Shape::Address) => Some(json!({"m2m:uri": path})),
            Some(Shape::AddressAndAttributes) => {
                let wrapper = resource.kind().wrapper();
                Some(json!({"m2m:rce": {"uri": path, wrapper: resource.attributes()}}))
            }
            Some(Shape::ChangedAttributes) => {
                let mut attributes = resource.attributes();
                attributes.retain(|name, value| given.get(name) != Some(value));
                Some(resource.wrap(attributes))
            }
            _ => Some(resource.representation()),
        };
        let mut reply = Reply::new(Code::Created, content);
        reply.headers.push(("content-location", path));
        if let Some(subscription) = resource.as_subscription()
            && subscription.prior_events.is_some()
            && (self.options().history == 0 || !subscription.criteria.monitors.is_empty())
        {
            reply.headers.push((
                "notifd-warning",
                "psn: no past events of this kind are kept".into(),
            ));
        }
        reply
    }
}

fn check_parent(parent: Kind, child: Kind) -> Result<()> {
    let (code, reason) = match child {
        _ if parent.may_hold(child) => return Ok(()),
        Kind::Base => (
            Code::OperationNotAllowed,
            "a CSEBase cannot be created".into(),
        ),
        Kind::Subscription => (
            Code::NotSubscribable,
            format!("{} cannot be subscribed to", parent.wrapper()),
        ),
        _ => (
            Code::InvalidChildType,
            format!("{} cannot hold {}", parent.wrapper(), child.wrapper()),
        ),
    };
    Err(code.because(reason))
}
