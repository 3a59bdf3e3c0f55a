//! Small types that several APIs use (TS 29.122, 5.2.1, and TS 29.571).

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::schema::{Integer, List, is_hex, objects, open_enums, texts};
use super::{DateTime, ExternalId, Identity, Msisdn};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(transparent)]
pub struct DurationSec(pub u64);

impl From<DurationSec> for Duration {
    fn from(seconds: DurationSec) -> Self {
        Self::from_secs(seconds.0)
    }
}

pub type Percentage = Integer<0, 100>;

texts! {
    SliceDifferentiator = "6 hexadecimal digits", |text| is_hex(text, &[6]);
}

open_enums! {
    ResultReason {
        RoamingNotAllowed = "ROAMING_NOT_ALLOWED",
        OtherReason = "OTHER_REASON",
    }
}

objects! {
    WebsockNotifConfig {
        optional {
            websocket_uri "websocketUri": String,
            request_websocket_uri "requestWebsocketUri": bool,
        }
    }

    TimeWindow {
        required {
            start_time "startTime": DateTime,
            stop_time "stopTime": DateTime,
        }
    }

    Snssai {
        required { sst "sst": Integer<0, 255>, }
        optional { sd "sd": SliceDifferentiator, }
    }

    /// Members of a group that could not be configured.
    ConfigResult {
        required { result_reason "resultReason": ResultReason, }
        optional {
            external_ids "externalIds": List<ExternalId>,
            msisdns "msisdns": List<Msisdn>,
        }
        one_of(external_ids, msisdns) else "expected exactly one of externalIds and msisdns"
    }

    AppliedParameterConfiguration {
        optional {
            external_ids "externalIds": List<ExternalId>,
            msisdns "msisdns": List<Msisdn>,
            maximum_latency "maximumLatency": DurationSec,
            maximum_response_time "maximumResponseTime": DurationSec,
            maximum_detection_time "maximumDetectionTime": DurationSec,
        }
    }
}

impl ConfigResult {
    /// The failure of one member; `None` for an address, which a result cannot name.
    pub fn of(member: Identity, reason: ResultReason) -> Option<Self> {
        let mut result = Self::from(reason);
        match member {
            Identity::ExternalId(id) => result.external_ids = Some(List::one(id)),
            Identity::Msisdn(number) => result.msisdns = Some(List::one(number)),
            _ => return None,
        }
        Some(result)
    }
}
