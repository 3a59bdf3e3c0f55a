//! The targets of a subscription: whom its addresses name, and whether they may be notified
//! (TS-0001, 10.2.10.2; TS-0004, 7.5.1.2.3).

use serde_json::json;

use super::dispatch::{Attempt, Call, Stage};
use super::privileges::no_privilege;
use super::transaction::{Transaction, over_limit};
use super::tree::Place;
use crate::api::onem2m::request::Request;
use crate::api::onem2m::resource::{
    Body, Id, Kind, Operation, Receiver, Resource, Subscription, Target,
};
use crate::api::onem2m::syntax::{Code, Error, Result};
use crate::random;
use crate::transport::callback::parse_destination;

/// Which of a subscription's attributes a request has. The others are not judged again.
#[derive(Clone, Copy)]
pub struct Changes {
    pub addresses: bool,
    pub forwarding: bool,
    pub subscriber: bool,
    pub counter: bool,
    pub sampling: bool,
}

impl Transaction<'_> {
    /// Completes and checks a subscription, and gives the verification requests that it needs.
    /// Any other resource needs nothing.
    pub fn settle_subscription(
        &self,
        resource: &mut Resource,
        changes: Changes,
        attempt: &Attempt,
    ) -> Result<Vec<Call>> {
        let (Body::Subscription(subscription), Some(parent)) =
            (&mut resource.body, self.tree().get(&resource.parent))
        else {
            return Ok(Vec::new());
        };
        let (request, options) = (&*attempt.request, self.options());
        let before = self
            .tree()
            .get(&resource.id)
            .and_then(|stored| stored.as_subscription());
        subscription.check(parent.kind())?;
        if changes.sampling
            && subscription.is_latest()
            && subscription.batch.is_some()
            && !options.allow_latest_with_batch
        {
            return Err(Error::invalid(
                "ln",
                "cannot go with bn, unless onem2m.allow_latest_with_batch is set",
            ));
        }
        if let Some(batch) = &mut subscription.batch {
            batch.complete(options.batch_duration.0);
        }
        if changes.counter {
            if before.is_some_and(|before| before.remaining == Some(0)) {
                let reason =
                    "exc has run out: the subscription goes once its notifications are delivered";
                return Err(Code::OperationNotAllowed.because(reason));
            }
            subscription.state.limit = subscription.remaining;
        }
        if before.is_none() {
            subscription.state.release = request.release;
        }
        if let Some(address) = subscription
            .subscriber
            .as_ref()
            .filter(|_| changes.subscriber)
        {
            subscription.state.subscriber = Some(self.admit_receiver("su", address, request)?);
        }
        if let Some(group) = &attempt.group {
            let address = self.tree().names.sp_relative(group);
            if changes.forwarding && subscription.forwarding.is_some() {
                subscription.addresses = vec![address.clone()];
            }
            if before.is_none() {
                subscription.group_id.get_or_insert(address);
            }
        }
        if !changes.addresses && !changes.forwarding {
            return Ok(Vec::new());
        }

        // Whoever chooses where events go must be allowed to read them.
        self.require(request, Operation::Retrieve, parent)?;
        subscription.state.group = self.aggregating_group(subscription, parent, request)?;
        let added = self.retarget(subscription, request)?;
        let calls = added
            .iter()
            .map(|receiver| self.verification(&resource.id, &resource.creator, receiver, attempt));
        calls.filter_map(Result::transpose).collect()
    }

    /// The group that `nu` names, if it names one.
    fn aggregating_group(
        &self,
        subscription: &Subscription,
        parent: &Resource,
        request: &Request,
    ) -> Result<Option<Id>> {
        let mut addresses = subscription.addresses.iter();
        let Some(group) = addresses.find_map(|address| self.tree().find(address, Kind::Group))
        else {
            return Ok(None);
        };
        if subscription.addresses.len() > 1 || subscription.forwarding.is_none() {
            return Err(Error::invalid(
                "nu",
                "a group must be the only target, and needs nfu",
            ));
        }
        if !self.may_fan_out(request, request.operation, &group) {
            return Err(no_privilege(
                request,
                "use the fan-out point of the group in nu",
            ));
        }
        let members = self.all_members(&group.id);
        if !self
            .tree()
            .lineage(parent)
            .any(|step| members.contains(&step.id))
        {
            let reason =
                "nu: the subscribed-to resource is not, and is not under, a member of the group";
            return Err(Code::OriginatorHasNoPrivilege.because(reason));
        }
        Ok(Some(group.id.clone()))
    }

    /// Sets the targets from `nu` or `nfu`, and gives the receivers that are new.
    fn retarget(
        &self,
        subscription: &mut Subscription,
        request: &Request,
    ) -> Result<Vec<Receiver>> {
        let (name, addresses) = match &subscription.forwarding {
            Some(forwarding) if subscription.state.group.is_some() => {
                ("nfu", forwarding.as_slice())
            }
            _ => ("nu", subscription.addresses.as_slice()),
        };
        if addresses.len() > self.options().max_targets {
            return Err(over_limit("max_targets", self.options().max_targets));
        }
        let mut dropped = std::mem::take(&mut subscription.state.targets);
        let mut unused = dropped
            .iter()
            .map(|target| target.channel + 1)
            .max()
            .unwrap_or(0)..;
        let (mut targets, mut added) = (Vec::<Target>::new(), Vec::new());
        for address in addresses {
            let receiver = self.receiver(name, address)?;
            if let Some(index) = dropped.iter().position(|old| old.receiver == receiver) {
                let channel = dropped.remove(index).channel;
                targets.push(Target { channel, receiver });
            } else if !added.contains(&receiver)
                && !targets.iter().any(|kept| kept.receiver == receiver)
            {
                added.push(self.admit_receiver(name, address, request)?);
            }
        }
        // A receiver that takes the place of another takes over what was waiting for it.
        let channels = dropped.iter().map(|old| old.channel).chain(&mut unused);
        targets.extend(
            added
                .iter()
                .cloned()
                .zip(channels)
                .map(|(receiver, channel)| Target { channel, receiver }),
        );
        subscription.state.targets = targets;
        Ok(added)
    }

    /// Whom an address in the attribute `name` stands for.
    pub fn receiver(&self, name: &str, address: &str) -> Result<Receiver> {
        match address
            .split_once("://")
            .map(|(scheme, _)| scheme.to_ascii_lowercase())
            .as_deref()
        {
            Some("mqtt" | "mqtts" | "coap" | "coaps" | "ws" | "wss") => Err(Error::unsupported(
                format_args!("a target in {name} that is not HTTP"),
            )),
            Some(_) => {
                let url = without_format(address)?;
                parse_destination(&url).map_err(|reason| Error::invalid(name, reason))?;
                Ok(Receiver::Url(url))
            }
            None if address.is_empty()
                || address.contains(|c: char| c.is_whitespace() || c == ':') =>
            {
                Err(Error::invalid(
                    name,
                    format_args!("{address:?} is neither a URL nor a resource ID"),
                ))
            }
            None => {
                let address = without_format(address)?;
                match self.tree().locate(&address) {
                    Ok(Place::Resource(found)) if found.kind() == Kind::Application => {
                        Ok(Receiver::Application {
                            id: found.id.clone(),
                            address,
                        })
                    }
                    Ok(_) => Err(unverifiable(&address, "it is not an AE")),
                    Err(error) => Err(unverifiable(&address, error.reason)),
                }
            }
        }
    }

    /// A receiver that the originator may have us notify, as far as we can tell without asking it.
    fn admit_receiver(&self, name: &str, address: &str, request: &Request) -> Result<Receiver> {
        let receiver = self.receiver(name, address)?;
        if let Some(application) = receiver.application().and_then(|id| self.tree().get(id))
            && *application.id != *request.originator
            && !self.may(request, Operation::Notify, application)
        {
            let reason = format!(
                "{name}: {:?} may not notify {address:?}",
                request.originator
            );
            return Err(Code::CreatorHasNoPrivilege.because(reason));
        }
        if let Some(Ok(url)) = self.url(&receiver).as_deref().map(parse_destination) {
            self.services
                .addresses
                .check_literal(&url)
                .map_err(|refusal| unverifiable(address, refusal))?;
        }
        Ok(receiver)
    }

    /// The request that asks a receiver whether it agrees, unless it need not be asked.
    fn verification(
        &self,
        id: &Id,
        creator: &str,
        receiver: &Receiver,
        attempt: &Attempt,
    ) -> Result<Option<Call>> {
        let request = &attempt.request;
        if !self.options().verify_targets
            || receiver
                .application()
                .is_some_and(|id| **id == *request.originator)
        {
            return Ok(None);
        }
        let name = receiver.name().to_owned();
        let Some(url) = self.url(receiver) else {
            return Err(unverifiable(&name, "the AE has rr false, or no HTTP poa"));
        };
        if matches!(&attempt.stage, Stage::Verified { urls, .. } if urls.contains(&url)) {
            return Ok(None);
        }
        let body = json!({"m2m:sgn": {"vrq": true, "sur": self.tree().names.sp_relative(id), "cr": creator}});
        let message = self
            .context(receiver, request.release)
            .message(random::identifier(), body.to_string());
        let expects_code = receiver.application().is_some();
        Ok(Some(Call {
            name,
            url,
            message,
            expects_code,
        }))
    }
}

fn unverifiable(address: &str, reason: impl std::fmt::Display) -> Error {
    Code::VerificationFailed.because(format_args!("cannot verify {address:?}: {reason}"))
}

/// Removes the `ct` parameter, by which a target chooses its format (TS-0001, 9.6.8).
fn without_format(address: &str) -> Result<String> {
    let Some((base, query)) = address.split_once('?') else {
        return Ok(address.to_owned());
    };
    let mut kept = Vec::new();
    for parameter in query.split('&') {
        match parameter {
            "ct=json" => {}
            "ct=xml" | "ct=cbor" => {
                return Err(Error::unsupported(format_args!(
                    "a target with {parameter}"
                )));
            }
            _ => kept.push(parameter),
        }
    }
    Ok(match kept.is_empty() {
        true => base.to_owned(),
        false => format!("{base}?{}", kept.join("&")),
    })
}
