//! The steps that every request goes through: find the target, report the attempt, act or undo.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use serde_json::{Map, Value};

use super::groups::Branch;
use super::transaction::Transaction;
use super::tree::Place;
use crate::api::onem2m::request::{Reply, Request};
use crate::api::onem2m::resource::{Body, Id, Kind, Operation, Resource, Virtual};
use crate::api::onem2m::syntax::{Code, Error, Result};
use crate::delivery::Message;

/// A request as it applies to one resource.
#[derive(Clone)]
pub struct Attempt {
    pub request: Arc<Request>,
    pub to: String,
    /// The group whose fan-out this is a branch of.
    pub group: Option<Id>,
    pub stage: Stage,
}

#[derive(Clone)]
pub enum Stage {
    First,
    /// These URLs have agreed to a subscription with this ID.
    Verified {
        subscription: Id,
        urls: Vec<String>,
    },
}

pub enum Outcome {
    Done(Reply),
    /// Nothing is changed until these targets have agreed.
    Verify {
        subscription: Id,
        calls: Vec<Call>,
    },
    /// The answer is that of another party.
    PassOn(Call),
    FanOut(Vec<Branch>),
}

/// A request of ours whose answer matters.
pub struct Call {
    /// The receiver, as the client named it.
    pub name: String,
    pub url: String,
    pub message: Message,
    /// An AE speaks oneM2M; a mere URL may answer with a bare 2xx.
    pub expects_code: bool,
}

pub fn too_late() -> Error {
    Code::RequestTimeout.because("the request's deadline has passed")
}

/// The attributes inside the request's wrapper, which must be that of `kind`.
pub fn unwrap_content(request: &Request, kind: Kind) -> Result<Map<String, Value>> {
    let only = request
        .details
        .content
        .as_object()
        .filter(|outer| outer.len() == 1);
    let members = only.and_then(|outer| outer.get(kind.wrapper())?.as_object());
    members.cloned().ok_or_else(|| {
        Code::BadRequest.because(format_args!(
            r#"expected a body of the form {{"{}": {{...}}}}"#,
            kind.wrapper()
        ))
    })
}

impl Transaction<'_> {
    /// Whatever the result, the tree is whole afterwards and the transaction can go on.
    pub fn attempt(&mut self, attempt: &Attempt) -> Result<Outcome> {
        let start = self.savepoint();
        // A fault in one request must not take the tree away from all the others.
        catch_unwind(AssertUnwindSafe(|| self.report_and_act(attempt))).unwrap_or_else(|_| {
            self.roll_back(start);
            Err(Code::InternalError.because("the request met a fault in the CSE; the log has it"))
        })
    }

    fn report_and_act(&mut self, attempt: &Attempt) -> Result<Outcome> {
        let request = &attempt.request;
        self.now = crate::time::Timestamp::now();
        if let Stage::First = attempt.stage
            && let Ok(Place::Resource(target)) = self.tree().locate(&attempt.to)
        {
            self.report_attempt(&target, request);
            self.remove_spent();
        }
        if let Some(refusal) = &request.refusal {
            return Err(refusal.clone());
        }
        if request
            .details
            .deadline
            .is_some_and(|deadline| deadline <= self.now)
        {
            return Err(too_late());
        }
        let reported = self.savepoint();
        let outcome = self.act(attempt);
        match outcome {
            Ok(Outcome::Done(_)) => self.remove_spent(),
            _ => self.roll_back(reported),
        }
        outcome
    }

    fn act(&mut self, attempt: &Attempt) -> Result<Outcome> {
        let request = &attempt.request;
        let target = match self.tree().locate(&attempt.to)? {
            Place::Resource(resource) => resource,
            Place::Edge(container, edge) => self.instance_at(&container, edge, request)?,
            Place::FanOut(group, tail)
                if request.operation == Operation::Notify && tail.is_empty() =>
            {
                group
            }
            Place::FanOut(group, tail) => {
                return self.fan_out(&group, &tail, request).map(Outcome::FanOut);
            }
        };
        match request.operation {
            Operation::Create => self.create(&target, attempt),
            Operation::Retrieve => self.retrieve(&target, request).map(Outcome::Done),
            Operation::Discover => Ok(Outcome::Done(self.discover(&target, request))),
            Operation::Update => self.update(&target, attempt),
            Operation::Delete => self.delete(&target, request).map(Outcome::Done),
            Operation::Notify => self.take_notification(&target, request),
        }
    }

    /// The instance that `la` or `ol` stands for.
    fn instance_at(
        &self,
        container: &Resource,
        edge: Virtual,
        request: &Request,
    ) -> Result<Arc<Resource>> {
        if !matches!(request.operation, Operation::Retrieve | Operation::Delete) {
            let reason = format!("{} can only be retrieved and deleted", edge.name());
            return Err(Code::OperationNotAllowed.because(reason));
        }
        let mut instances = self.tree().children(&container.id, Kind::Instance);
        let instance = match edge {
            Virtual::Oldest => instances.next(),
            _ => instances.next_back(),
        };
        let Some(instance) = instance else {
            self.require(request, request.operation, container)?;
            return Err(Code::NotFound.because("the container has no instances"));
        };
        Ok(instance.clone())
    }

    /// Whether the resource is an instance of a container with `disr`.
    pub fn is_hidden(&self, resource: &Resource) -> bool {
        let hides = |parent: &Arc<Resource>| matches!(&parent.body, Body::Container(container) if container.hides_instances());
        resource.kind() == Kind::Instance && self.tree().get(&resource.parent).is_some_and(hides)
    }
}
