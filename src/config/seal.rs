//! The SEAL notification management server.

use serde::{Deserialize, Serialize};

use super::Faults;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct SealSettings {}

impl SealSettings {
    pub(super) fn check(&self, _faults: &mut Faults) {}
}
