//! A delivery policy as an operator writes it for a client, or a relay's caller for a channel.

use std::num::{NonZeroU32, NonZeroU64};

use serde::{Deserialize, Serialize};

use super::Span;
use crate::delivery::{Batching, Keep, Policy, Rate, Schedule, Timing};

/// JSON callers spell the members in camel case, and TOML files in snake case; both are read.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct PolicySettings {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub batch: Option<BatchSettings>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rate: Option<RateSettings>,
    #[serde(alias = "latestOnly", skip_serializing_if = "Option::is_none")]
    pub latest_only: Option<bool>,
    #[serde(alias = "afterOutage", skip_serializing_if = "Option::is_none")]
    pub after_outage: Option<Keep>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub schedule: Option<Schedule>,
    #[serde(alias = "expirationCounter", skip_serializing_if = "Option::is_none")]
    pub expiration_counter: Option<NonZeroU64>,
    #[serde(alias = "storagePriority", skip_serializing_if = "Option::is_none")]
    pub storage_priority: Option<u32>,
    #[serde(alias = "deliveryPriority", skip_serializing_if = "Option::is_none")]
    pub delivery_priority: Option<u8>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct BatchSettings {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub count: Option<NonZeroU32>,
    /// Since the first event of the batch. Required, so that no event waits for ever.
    pub time: Span,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RateSettings {
    pub count: NonZeroU32,
    pub window: Span,
}

impl PolicySettings {
    /// Members that are well typed but unusable: the path of each, and the reason.
    pub fn faults(&self) -> Vec<(&'static [&'static str], &'static str)> {
        const POSITIVE: &str = "expected a duration above zero";
        let mut faults: Vec<(&[&str], &str)> = Vec::new();
        if self.batch.is_some_and(|batch| batch.time.0.is_zero()) {
            faults.push((&["batch", "time"], POSITIVE));
        }
        if self.rate.is_some_and(|rate| rate.window.0.is_zero()) {
            faults.push((&["rate", "window"], POSITIVE));
        }
        if self.delivery_priority > Some(Policy::HIGHEST_DELIVERY_PRIORITY) {
            faults.push((&["delivery_priority"], "expected 0 to 9"));
        }
        faults
    }

    /// Adds these settings to a policy. A batch or rate that the policy already has stays, since
    /// the subscriber asked for it. The expiration counter is the subscription's limit, not a
    /// channel's policy: see [`Self::limit_reports`].
    pub fn apply(&self, policy: &mut Policy) {
        policy.batching = policy.batching.or(self.batch.map(|batch| Batching {
            count: batch.count,
            timing: Timing::SinceFirst(batch.time.0),
        }));
        policy.rate = policy.rate.or(self.rate.map(|rate| Rate {
            count: rate.count,
            window: rate.window.0,
        }));
        policy.schedules.extend(self.schedule.clone());
        policy.latest_only |= self.latest_only == Some(true);
        if let Some(keep) = self.after_outage {
            policy.after_gap = keep;
            policy.after_fault = keep;
        }
        policy.storage_priority = self.storage_priority.unwrap_or(policy.storage_priority);
        policy.delivery_priority = self.delivery_priority.unwrap_or(policy.delivery_priority);
    }

    /// The lower of the expiration counter and the limit that the subscriber asked for.
    pub fn limit_reports(&self, asked: Option<u64>) -> Option<u64> {
        asked
            .into_iter()
            .chain(self.expiration_counter.map(NonZeroU64::get))
            .min()
    }
}
