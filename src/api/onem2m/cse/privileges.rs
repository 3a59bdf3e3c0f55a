//! Who may do what (TS-0003, 7.1).

use super::transaction::Transaction;
use crate::api::onem2m::request::Request;
use crate::api::onem2m::resource::{AccessPolicy, Body, Id, Kind, Operation, Resource, Rule};
use crate::api::onem2m::syntax::{Code, Error, Result};

/// One question of access.
#[derive(Clone, Copy)]
struct Claim<'a> {
    request: &'a Request,
    operation: Operation,
    target: Kind,
}

pub fn no_privilege(request: &Request, what: impl std::fmt::Display) -> Error {
    Code::OriginatorHasNoPrivilege.because(format_args!("{:?} may not {what}", request.originator))
}

impl Transaction<'_> {
    pub fn require(
        &self,
        request: &Request,
        operation: Operation,
        resource: &Resource,
    ) -> Result<()> {
        match self.may(request, operation, resource) {
            true => Ok(()),
            false => Err(no_privilege(
                request,
                format_args!("{} this resource", operation.verb()),
            )),
        }
    }

    pub fn may(&self, request: &Request, operation: Operation, resource: &Resource) -> bool {
        let target = resource.kind();
        self.is_admin(request)
            || self.governs(
                resource,
                Claim {
                    request,
                    operation,
                    target,
                },
            )
    }

    pub fn is_admin(&self, request: &Request) -> bool {
        request.originator == self.options().admin
    }

    /// The fan-out point goes by `macp`, or by the group's own policies if it has none.
    pub fn may_fan_out(&self, request: &Request, operation: Operation, group: &Resource) -> bool {
        match group.as_group().map(|group| &group.member_policies) {
            Some(policies) if !policies.is_empty() => {
                let claim = Claim {
                    request,
                    operation,
                    target: Kind::Group,
                };
                let mut rules = self
                    .linked(policies)
                    .flat_map(|policy| &policy.privileges.rules);
                self.is_admin(request) || rules.any(|rule| self.grants(rule, claim))
            }
            _ => self.may(request, operation, group),
        }
    }

    /// Changing `acpi` needs the right to update a linked policy, or with none, to be the creator.
    pub fn may_relink(&self, request: &Request, resource: &Resource) -> bool {
        let mut linked = resource
            .policies
            .iter()
            .filter_map(|id| self.tree().get(id));
        self.is_admin(request)
            || (resource.policies.is_empty() && resource.creator == request.originator)
            || linked.any(|policy| self.may(request, Operation::Update, policy))
    }

    fn governs(&self, resource: &Resource, claim: Claim<'_>) -> bool {
        let originator = &claim.request.originator;
        let by_parent = || {
            // What the CSEBase shows to every AE does not extend to the subscriptions under it.
            let parent = self
                .tree()
                .get(&resource.parent)
                .filter(|parent| parent.kind() != Kind::Base);
            parent.is_some_and(|parent| self.governs(parent, claim))
        };
        match &resource.body {
            Body::Base => match claim.operation {
                Operation::Create => {
                    matches!(
                        claim.request.details.kind,
                        Some(Kind::Application | Kind::AccessPolicy)
                    )
                }
                Operation::Retrieve | Operation::Discover => self
                    .tree()
                    .get(originator)
                    .is_some_and(|own| own.kind() == Kind::Application),
                _ => false,
            },
            Body::AccessPolicy(policy) => policy
                .self_privileges
                .rules
                .iter()
                .any(|rule| self.grants(rule, claim)),
            Body::Instance(_) => by_parent(),
            _ if !resource.policies.is_empty() => self
                .linked(&resource.policies)
                .flat_map(|policy| &policy.privileges.rules)
                .any(|rule| self.grants(rule, claim)),
            Body::Subscription(_) => resource.creator == *originator || by_parent(),
            _ => resource.creator == *originator,
        }
    }

    fn linked<'a>(&'a self, ids: &'a [Id]) -> impl Iterator<Item = &'a AccessPolicy> {
        ids.iter()
            .filter_map(|id| match &self.tree().get(id)?.body {
                Body::AccessPolicy(policy) => Some(policy),
                _ => None,
            })
    }

    fn grants(&self, rule: &Rule, claim: Claim<'_>) -> bool {
        let Claim {
            request,
            operation,
            target,
        } = claim;
        let child = request
            .details
            .kind
            .filter(|_| operation == Operation::Create);
        let covers = |entry: &String| {
            entry == "all"
                || self.tree().names.covers(entry, &request.originator)
                || self.is_member(entry, &request.originator)
        };
        rule.grants(operation, target, child, request.client.is_some(), self.now)
            && rule.originators.iter().any(covers)
    }

    /// Whether `address` names a group that has the originator's AE among its members.
    fn is_member(&self, address: &str, originator: &str) -> bool {
        let group = self.tree().find(address, Kind::Group);
        let members = group
            .iter()
            .filter_map(|group| group.as_group())
            .flat_map(|group| &group.members);
        let is_application = || {
            self.tree()
                .get(originator)
                .is_some_and(|own| own.kind() == Kind::Application)
        };
        members.into_iter().any(|member| *member.id == *originator) && is_application()
    }
}
