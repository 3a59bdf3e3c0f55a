//! Delete (TS-0004, 7.3.3.8), and every other way in which a resource goes.

use std::ops::ControlFlow;
use std::sync::Arc;

use super::record::Key;
use super::transaction::Transaction;
use crate::api::onem2m::request::{Reply, Request, Shape};
use crate::api::onem2m::resource::{Body, EventType, Id, Kind, Operation, Resource};
use crate::api::onem2m::syntax::{Code, Result, Time};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Cause {
    /// A client deleted this very resource. A subscription's queue goes with it.
    Deleted,
    /// Its time or count ran out, or what it depends on went. What is queued is still delivered.
    Ended,
    /// An instance made room for others, which is no event.
    Evicted,
}

impl Transaction<'_> {
    pub fn delete(&mut self, resource: &Resource, request: &Request) -> Result<Reply> {
        if resource.kind() == Kind::Base {
            return Err(Code::OperationNotAllowed.because("the CSEBase cannot be deleted"));
        }
        self.require(request, Operation::Delete, resource)?;
        self.require_conditions(resource, request)?;
        let mut reply = match request.details.query.shape {
            None | Some(Shape::Nothing) => Reply::new(Code::Deleted, None),
            // The right to delete is no right to read.
            Some(_) => self.retrieve(resource, request)?,
        };
        reply.code = Code::Deleted;
        self.remove(&resource.id, Cause::Deleted);
        Ok(reply)
    }

    /// Removes a resource with all its descendants, if it is still there.
    pub fn remove(&mut self, id: &Id, cause: Cause) {
        let Some(top) = self.tree().get(id).cloned() else {
            return;
        };
        let mut doomed = vec![top.clone()];
        let _ = self.tree().walk(&top, usize::MAX, &mut |descendant| {
            doomed.push(descendant.clone());
            ControlFlow::Continue(())
        });
        for resource in &doomed {
            self.announce(
                &resource.id,
                EventType::Deleted,
                resource,
                Default::default(),
            );
        }
        for resource in &doomed {
            self.erase(Key::Resource(resource.id.clone()));
            self.forget_history(&resource.id);
        }
        for resource in &doomed {
            self.disconnect(resource, cause == Cause::Deleted && resource.id == *id);
        }

        self.leave_parent(&top);
        if cause != Cause::Evicted {
            self.announce(
                &top.parent,
                EventType::ChildDeleted,
                &top,
                Default::default(),
            );
        }
        self.unlink(&doomed);
    }

    fn leave_parent(&mut self, child: &Resource) {
        match &child.body {
            Body::Schedule(_) => self.reschedule(&child.parent),
            Body::Instance(instance) => {
                if let Some(mut parent) = self.copy(&child.parent)
                    && let Body::Container(container) = &mut parent.body
                {
                    container.release(instance);
                    parent.modified = Time(self.now);
                    self.put_resource(parent);
                }
            }
            _ => {}
        }
    }

    /// Mends whatever referred to the resources that are gone.
    fn unlink(&mut self, gone: &[Arc<Resource>]) {
        let referrers = gone
            .iter()
            .flat_map(|resource| self.tree().referrers(&resource.id));
        let referrers: std::collections::BTreeSet<Id> = referrers.cloned().collect();
        for id in referrers {
            let is_there = |id: &Id| self.tree().get(id).is_some();
            if let Some(relay) = self.tree().relay(&id).cloned() {
                match is_there(&relay.host) {
                    true => self.reconnect(&id),
                    false => self.close_relay(&id),
                }
                continue;
            }
            let Some(before) = self.tree().get(&id).cloned() else {
                continue;
            };
            let mut resource = Resource::clone(&before);
            resource.policies.retain(is_there);
            match &mut resource.body {
                Body::Group(group) => {
                    group.members.retain(|member| is_there(&member.id));
                    group.member_policies.retain(is_there);
                }
                Body::Subscription(subscription)
                    if !subscription.state.group.iter().all(is_there) =>
                {
                    self.remove(&id, Cause::Ended);
                    continue;
                }
                _ => {}
            }
            // A subscription keeps a target whose AE is gone, since the AE may register again.
            match resource.references() == before.references() {
                true => self.reconnect(&id),
                false => drop(self.replace(&before, resource, Default::default())),
            }
        }
    }

    /// Removes a container's oldest instances until `mni` and `mbs` hold.
    pub fn evict(&mut self, container: &Id) {
        while let Some(Body::Container(limits)) =
            self.tree().get(container).map(|holder| &holder.body)
            && limits.overflows()
            && let Some(oldest) = self.tree().oldest(container, Kind::Instance).cloned()
        {
            self.remove(&oldest.id, Cause::Evicted);
        }
    }

    pub fn remove_spent(&mut self) {
        while let Some(id) = self.spent.pop() {
            self.remove(&id, Cause::Ended);
        }
    }

    /// The engine has dropped a subscription of ours, as it does once `exc` is delivered.
    pub fn forget_engine_subscription(&mut self, engine_id: &Id) {
        self.erase(Key::Relay(engine_id.clone()));
        for id in self
            .tree()
            .referrers(engine_id)
            .cloned()
            .collect::<Vec<_>>()
        {
            self.remove(&id, Cause::Ended);
        }
    }
}
