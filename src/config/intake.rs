//! How events are taken in.

use serde::{Deserialize, Serialize};

use super::{Faults, Size, Span};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct IntakeSettings {
    /// How long an event's id is remembered.
    pub duplicate_window: Span,
    /// The most ids remembered; past it the oldest are forgotten early.
    pub remembered_ids: usize,
    /// Memory for the last known reports; zero keeps none.
    pub last_known_size: Size,
}

impl Default for IntakeSettings {
    fn default() -> Self {
        Self {
            duplicate_window: Span::seconds(600),
            remembered_ids: 5_000_000,
            last_known_size: Size::mebibytes(64),
        }
    }
}

impl IntakeSettings {
    pub(super) fn check(&self, faults: &mut Faults) {
        faults.positive("intake.duplicate_window", self.duplicate_window);
        faults.require(
            self.remembered_ids > 0,
            "intake.remembered_ids",
            "expected at least 1",
        );
    }
}
