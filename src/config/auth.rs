//! Who may call, and what each client is allowed.

use serde::{Deserialize, Serialize};

use super::Faults;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct AuthSettings {
    pub clients: Vec<ClientSettings>,
}

impl AuthSettings {
    pub(super) fn check(&self, _faults: &mut Faults) {}
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct ClientSettings {
    pub id: String,
    pub sequence: Option<crate::delivery::SequenceForm>,
    pub policy: Option<super::policy::PolicySettings>,
}
