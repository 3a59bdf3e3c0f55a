//! The SEAL notification management server.

use serde::{Deserialize, Serialize};

use super::{Faults, Span};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct SealSettings {
    /// How long a poll waits for a message before it is answered with an empty list.
    pub poll_timeout: Span,
    /// The longest lifetime that a creation or a renewal is granted.
    pub max_lifetime: Span,
    /// The most VAL id clusters that one channel may list.
    pub max_clusters: usize,
}

impl Default for SealSettings {
    fn default() -> Self {
        Self {
            poll_timeout: Span::seconds(30),
            max_lifetime: Span::seconds(7 * 86_400),
            max_clusters: 256,
        }
    }
}

impl SealSettings {
    pub(super) fn check(&self, faults: &mut Faults) {
        faults.positive("seal.poll_timeout", self.poll_timeout);
        faults.require(
            self.max_lifetime >= Span::seconds(1),
            "seal.max_lifetime",
            "expected at least one second, the unit of a lifetime",
        );
        faults.require(
            self.max_clusters > 0,
            "seal.max_clusters",
            "expected 1 or more",
        );
    }
}
