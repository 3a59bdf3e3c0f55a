//! The network behind the subscriptions.

use serde::{Deserialize, Serialize};

use super::Faults;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct NetworkSettings {
    pub udm: Option<super::udm::UdmSettings>,
}

impl NetworkSettings {
    pub(super) fn check(&self, _faults: &mut Faults) {}
}
