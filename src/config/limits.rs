//! Bounds on what one request, connection or client may cost.

use serde::{Deserialize, Serialize};

use super::{Faults, Size};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct LimitSettings {
    /// The largest WebSocket message taken from a subscriber.
    pub frame_size: Size,
    pub json_depth: usize,
    /// Events in one request to the intake.
    pub batch_size: usize,
    pub subscriptions_per_client: usize,
    pub queued_bytes_per_client: Size,
    pub store_size: Size,
}

impl Default for LimitSettings {
    fn default() -> Self {
        Self {
            frame_size: Size::kibibytes(64),
            json_depth: 64,
            batch_size: 100_000,
            subscriptions_per_client: 2_000_000,
            queued_bytes_per_client: Size::mebibytes(4096),
            store_size: Size::mebibytes(32_768),
        }
    }
}

impl LimitSettings {
    pub(super) fn check(&self, _faults: &mut Faults) {}
}
