//! The oneM2M CSE.

use serde::{Deserialize, Serialize};

use super::Faults;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Onem2mSettings {}

impl Onem2mSettings {
    pub(super) fn check(&self, _faults: &mut Faults) {}
}
