//! The UDM of a 5G core.

use serde::{Deserialize, Serialize};

use super::Faults;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct UdmSettings {}

impl UdmSettings {
    pub(super) fn check(&self, _faults: &mut Faults) {}
}
