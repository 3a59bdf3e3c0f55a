//! The configuration resource of the T8 NpConfiguration API (TS 29.122, 5.13.2.1.2).

use super::schema::objects;
use super::{
    DateTime, DurationSec, ExternalGroupId, ExternalId, Identity, IpAddr, MacAddr48, Msisdn,
    Snssai, SupportedFeatures, WebsockNotifConfig,
};

objects! {
    /// The API checks that it has exactly one of `externalId`, `msisdn` and `externalGroupId`.
    NpConfiguration {
        optional {
            link "self": String,
            supported_features "supportedFeatures": SupportedFeatures,
            mtc_provider_id "mtcProviderId": String,
            dnn "dnn": String,
            external_id "externalId": ExternalId,
            msisdn "msisdn": Msisdn,
            external_group_id "externalGroupId": ExternalGroupId,
            maximum_latency "maximumLatency": DurationSec,
            maximum_response_time "maximumResponseTime": DurationSec,
            suggested_number_of_dl_packets "suggestedNumberOfDlPackets": u64,
            group_reporting_guard_time "groupReportingGuardTime": DurationSec,
            notification_destination "notificationDestination": String,
            request_test_notification "requestTestNotification": bool,
            websock_notif_config "websockNotifConfig": WebsockNotifConfig,
            validity_time "validityTime": DateTime,
            snssai "snssai": Snssai,
            ue_ip_addr "ueIpAddr": IpAddr,
            ue_mac_addr "ueMacAddr": MacAddr48,
        }
    }
}

impl NpConfiguration {
    /// The device that it configures; `None` for a group.
    pub fn identity(&self) -> Option<Identity> {
        let by_id = self.external_id.clone().map(Identity::ExternalId);
        by_id.or_else(|| self.msisdn.clone().map(Identity::Msisdn))
    }
}
