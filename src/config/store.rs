//! Where the state is kept.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::Faults;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct StoreSettings {
    pub path: PathBuf,
}

impl Default for StoreSettings {
    fn default() -> Self {
        Self {
            path: "data/notifd.db".into(),
        }
    }
}

impl StoreSettings {
    pub(super) fn check(&self, faults: &mut Faults) {
        faults.require(
            self.path.file_name().is_some(),
            "store.path",
            "expected the path of a file",
        );
    }
}
