//! Groups: their members, and the fan-out of a request (TS-0004, 7.4.13 and 7.4.14).

use std::collections::HashSet;

use super::privileges::no_privilege;
use super::transaction::{Transaction, over_limit};
use super::tree::Place;
use crate::api::onem2m::request::Request;
use crate::api::onem2m::resource::{Consistency, Group, Id, Kind, Member, Resource, Virtual};
use crate::api::onem2m::syntax::{Attributes, Code, Error, Result};

/// One member's share of a fan-out.
pub struct Branch {
    pub member: String,
    /// Where the request goes and the group that aggregates for it, or why it cannot go.
    pub route: Result<(String, Id)>,
}

/// A fan-out that is being worked out.
#[derive(Default)]
struct Expansion {
    branches: Vec<Branch>,
    /// Every address met so far, so that a cycle ends and nothing is asked twice.
    seen: HashSet<String>,
}

impl Transaction<'_> {
    /// Reads the attributes that name other resources, and checks the members.
    pub fn settle_group(&self, group: &mut Group, attributes: &mut Attributes) -> Result<()> {
        self.read_policies(attributes, "macp", &mut group.member_policies)?;
        if let Some(batch) = &mut group.aggregation {
            batch.complete(self.options().batch_duration.0);
        }
        let mut addresses: Option<Vec<String>> = None;
        attributes.required("mid", &mut addresses)?;
        if let Some(addresses) = addresses {
            self.set_members(group, &addresses)?;
        }
        let (count, limit) = (group.members.len(), self.options().max_fan_out);
        let (name, limit) = match count > group.max_members {
            true => ("mnm", group.max_members),
            false if count > limit => ("onem2m.max_fan_out", limit),
            false => return Ok(()),
        };
        Err(Code::TooManyMembers.because(format_args!("{count} members, and {name} is {limit}")))
    }

    fn set_members(&self, group: &mut Group, addresses: &[String]) -> Result<()> {
        let mut seen = HashSet::new();
        group.members.clear();
        for address in addresses {
            let (resource, child, kind) = match self.tree().locate(address)? {
                Place::Resource(resource) => (resource.clone(), None, Some(resource.kind())),
                Place::Edge(container, edge) => (container, Some(edge), Some(Kind::Instance)),
                Place::FanOut(inner, tail) if tail.is_empty() => {
                    let kind = inner.as_group().and_then(|inner| inner.member_kind);
                    (inner, Some(Virtual::FanOut), kind)
                }
                Place::FanOut(..) => {
                    return Err(Error::invalid("mid", "nothing may follow fopt in a member"));
                }
            };
            if group.member_kind.is_some() && group.member_kind != kind {
                match group.consistency {
                    Consistency::DropMember => continue,
                    Consistency::MakeMixed => group.member_kind = None,
                    Consistency::RefuseGroup => {
                        let reason = format!("mid: {address:?} is not of the type in mt");
                        return Err(Code::MemberTypeInconsistent.because(reason));
                    }
                }
            }
            let member = Member {
                id: resource.id.clone(),
                child,
            };
            if seen.insert(member.clone()) {
                group.members.push(member);
            }
        }
        Ok(())
    }

    /// The members of a group, and of the groups whose fan-out points are among them.
    pub fn all_members(&self, group: &Id) -> HashSet<Id> {
        let (mut members, mut groups) = (HashSet::new(), HashSet::from([group]));
        let mut pending = vec![group];
        while let Some(id) = pending.pop() {
            let group = self.tree().get(id).and_then(|group| group.as_group());
            for member in group.iter().flat_map(|group| &group.members) {
                match member.child {
                    Some(Virtual::FanOut) => {
                        pending.extend(groups.insert(&member.id).then_some(&member.id))
                    }
                    _ => drop(members.insert(member.id.clone())),
                }
            }
        }
        members
    }

    /// A group's members or `nar` have changed. It, and the groups that hold it, aggregate no more
    /// for those that left.
    pub fn regroup(&mut self, changed: &Id) {
        let (mut pending, mut seen) = (vec![changed.clone()], HashSet::from([changed.clone()]));
        let mut strays = Vec::new();
        while let Some(group) = pending.pop() {
            let members = std::cell::LazyCell::new(|| self.all_members(&group));
            for referrer in self
                .tree()
                .referrers(&group)
                .filter_map(|id| self.tree().get(id))
            {
                if referrer.kind() == Kind::Group && seen.insert(referrer.id.clone()) {
                    pending.push(referrer.id.clone());
                } else if referrer.kind() == Kind::Subscription
                    && !self
                        .tree()
                        .lineage(referrer)
                        .skip(1)
                        .any(|step| members.contains(&step.id))
                {
                    strays.push(referrer.id.clone());
                }
            }
        }
        // Later, so that a chain of groups and subscriptions cannot deepen the stack.
        self.spent.extend(strays);
        for relay in self
            .relays_of(changed)
            .map(|relay| relay.id.clone())
            .collect::<Vec<_>>()
        {
            self.reconnect(&relay);
        }
    }

    /// The requests that one to `group/fopt` followed by `tail` becomes.
    pub fn fan_out(&self, group: &Resource, tail: &str, request: &Request) -> Result<Vec<Branch>> {
        let mut expansion = Expansion::default();
        expansion.seen.insert(format!("{}/fopt{tail}", group.id));
        self.expand(group, tail, &group.id, 1, request, &mut expansion)?;
        match self.is_too_wide(&expansion) {
            true => Err(over_limit("max_fan_out", self.options().max_fan_out)),
            false => Ok(expansion.branches),
        }
    }

    /// Inner groups count too, since they cost as much to follow.
    fn is_too_wide(&self, expansion: &Expansion) -> bool {
        expansion.seen.len() - 1 > self.options().max_fan_out
    }

    fn expand(
        &self,
        group: &Resource,
        tail: &str,
        aggregator: &Id,
        depth: usize,
        request: &Request,
        expansion: &mut Expansion,
    ) -> Result<()> {
        if !self.may_fan_out(request, request.operation, group) {
            return Err(no_privilege(
                request,
                "do this through the group's fan-out point",
            ));
        }
        if depth > self.options().max_fan_out_depth {
            return Err(over_limit(
                "max_fan_out_depth",
                self.options().max_fan_out_depth,
            ));
        }
        let members = group.as_group().map_or(&[][..], |group| &group.members);
        if members.is_empty() {
            return Err(Code::NoMembers.because("the group has no members"));
        }
        for member in members {
            let to = format!("{member}{tail}");
            if self.is_too_wide(expansion) || !expansion.seen.insert(to.clone()) {
                continue;
            }
            let route = match self.tree().locate(&to) {
                Ok(Place::FanOut(inner, rest)) => {
                    // A group that only the tail leads to has members that are not ours.
                    let aggregator = match member.child {
                        Some(Virtual::FanOut) => aggregator,
                        _ => &inner.id,
                    };
                    match self.expand(&inner, &rest, aggregator, depth + 1, request, expansion) {
                        Ok(()) => continue,
                        Err(error) => Err(error),
                    }
                }
                _ => Ok((to, aggregator.clone())),
            };
            expansion.branches.push(Branch {
                member: member.to_string(),
                route,
            });
        }
        Ok(())
    }
}
