//! The operator's ranges for T8 attributes, and tolerance for real clients.

use serde::{Deserialize, Serialize};

use super::Faults;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct PolicyRanges {}

impl PolicyRanges {
    pub(super) fn check(&self, _faults: &mut Faults) {}
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct CompatSettings {
    pub strict: bool,
    pub path_prefixes: Vec<String>,
}

impl CompatSettings {
    pub(super) fn check(&self, _faults: &mut Faults) {}
}
