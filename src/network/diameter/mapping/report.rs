//! What a Monitoring-Event-Report or a Group-Report-Item says of its event, as a T8 report.

use std::net::IpAddr;

use super::configuration::is_for_sms;
use super::digits::decode_plmn;
use super::location;
use crate::model::{
    AssociationType, DateTime, DurationSec, FailureCause, IdleStatusInfo, InterfaceIndication,
    Ipv4Addr, Ipv6Addr, List, MonitoringEventReport, MonitoringEventSubscription, MonitoringType,
    PdnConnectionInformation, PdnConnectionStatus, PdnType, PlmnId, ReachabilityType, Real,
};
use crate::network::diameter::codec::{AvpError, Fault, Group, Key, Time};
use crate::network::diameter::dictionary::avp;
use crate::time::Timestamp;

/// The AVPs that tell of an event, as opposed to the state of a configuration.
const EVENT_DATA: [Key; 10] = [
    avp::LOSS_OF_CONNECTIVITY_REASON,
    avp::REACHABILITY_INFORMATION,
    avp::MAXIMUM_UE_AVAILABILITY_TIME,
    avp::IDLE_STATUS_INDICATION,
    avp::EPS_LOCATION_INFORMATION,
    avp::VISITED_PLMN_ID,
    avp::IMEI_CHANGE,
    avp::ROAMING_INFORMATION,
    avp::COMMUNICATION_FAILURE_INFORMATION,
    avp::PDN_CONNECTIVITY_STATUS_REPORT,
];

/// The eDRX cycles of E-UTRAN in units of 5.12 seconds, by their code (TS 24.008, 10.5.5.32).
const EDRX_CYCLES: [u16; 16] = [
    1, 2, 4, 8, 12, 16, 20, 24, 28, 32, 64, 128, 256, 512, 1024, 2048,
];
/// The RAT-Types that use them: E-UTRAN, NB-IoT and LTE-M (TS 29.212, 5.3.31).
const E_UTRAN_TYPES: [u32; 3] = [1004, 1005, 1007];

pub fn has_event_data(entry: Group<'_>) -> bool {
    let tells = |key: Key| EVENT_DATA.iter().any(|known| known.names(key));
    entry.iter().any(|found| tells(found.key))
}

/// Only what belongs to the subscription's type is passed on, since only that was authorized.
pub fn read(
    subscription: &MonitoringEventSubscription,
    entry: Group<'_>,
) -> Result<MonitoringEventReport, AvpError> {
    let mut report = MonitoringEventReport::from(subscription.monitoring_type.clone());
    report.event_time = time(entry, avp::REPORTING_TIME_STAMP)?;
    match subscription.monitoring_type {
        MonitoringType::LossOfConnectivity => {
            report.loss_of_connect_reason = number(entry, avp::LOSS_OF_CONNECTIVITY_REASON)?;
        }
        MonitoringType::UeReachability => {
            let reported = entry.get::<u32>(avp::REACHABILITY_INFORMATION)?;
            let for_sms = reported.map_or(is_for_sms(subscription), |value| value == 0);
            report.reachability_type = Some(match for_sms {
                true => ReachabilityType::Sms,
                false => ReachabilityType::Data,
            });
            report.max_ue_availability_time = time(entry, avp::MAXIMUM_UE_AVAILABILITY_TIME)?;
            report.idle_status_info = idle_status(entry)?;
        }
        MonitoringType::AvailabilityAfterDdnFailure => {
            report.max_ue_availability_time = time(entry, avp::MAXIMUM_UE_AVAILABILITY_TIME)?;
            report.idle_status_info = idle_status(entry)?;
        }
        MonitoringType::LocationReporting => {
            let mut location = location::read(entry.within(avp::EPS_LOCATION_INFORMATION)?)?;
            if let Some(plmn) = visited_plmn(entry)? {
                location.plmn_id = Some(format!("{}{}", plmn.mcc, plmn.mnc));
            }
            report.location_info = (location != Default::default()).then(|| Box::new(location));
        }
        MonitoringType::ChangeOfImsiImeiAssociation => {
            // Bit 0 is the IMEI, and bit 1 its software version alone.
            let change = entry.get::<u32>(avp::IMEI_CHANGE)?;
            report.imei_change = change.and_then(|mask| match mask & 0b11 {
                0 => None,
                0b10 => Some(AssociationType::Imeisv),
                _ => Some(AssociationType::Imei),
            });
        }
        MonitoringType::RoamingStatus => {
            let information = entry.get::<u32>(avp::ROAMING_INFORMATION)?;
            report.roaming_status = information.map(|value| value == 0);
            if subscription.plmn_indication == Some(true) {
                report.plmn_id = visited_plmn(entry)?;
            }
        }
        MonitoringType::CommunicationFailure => {
            let information = entry.get(avp::COMMUNICATION_FAILURE_INFORMATION)?;
            report.failure_cause = information.map(failure_cause).transpose()?.map(Box::new);
        }
        MonitoringType::PdnConnectivityStatus => {
            let connections = entry.all(avp::PDN_CONNECTIVITY_STATUS_REPORT)?;
            let connections = connections.into_iter().map(pdn_connection);
            report.pdn_conn_info_list = List::new(connections.collect::<Result<Vec<_>, _>>()?);
        }
        _ => {}
    }
    Ok(report)
}

fn number(avps: Group<'_>, key: Key) -> Result<Option<i64>, AvpError> {
    Ok(avps.get::<u32>(key)?.map(i64::from))
}

pub fn seconds(avps: Group<'_>, key: Key) -> Result<Option<DurationSec>, AvpError> {
    Ok(avps.get::<u32>(key)?.map(|value| DurationSec(value.into())))
}

fn time(avps: Group<'_>, key: Key) -> Result<Option<DateTime>, AvpError> {
    let time = avps.get::<Time>(key)?;
    Ok(time.map(|time| Timestamp::from_micros(time.0 * 1_000_000).into()))
}

fn visited_plmn(entry: Group<'_>) -> Result<Option<PlmnId>, AvpError> {
    let found = entry.named(avp::VISITED_PLMN_ID).next();
    let plmn = found.map(|found| decode_plmn(found.data).ok_or_else(|| found.error(Fault::Value)));
    plmn.transpose()
}

fn idle_status(entry: Group<'_>) -> Result<Option<Box<IdleStatusInfo>>, AvpError> {
    let Some(idle) = entry.get::<Group>(avp::IDLE_STATUS_INDICATION)? else {
        return Ok(None);
    };
    let edrx = idle.within(avp::EDRX_CYCLE_LENGTH)?;
    let radio = edrx.get::<u32>(avp::RAT_TYPE)?;
    let code = edrx.get::<&[u8]>(avp::EDRX_CYCLE_LENGTH_VALUE)?;
    let cycle = (code.and_then(<[u8]>::first))
        .filter(|_| radio.is_some_and(|radio| E_UTRAN_TYPES.contains(&radio)))
        .map(|code| f64::from(EDRX_CYCLES[usize::from(code & 0xF)]) * 512.0 / 100.0);
    let packets = idle.get::<u32>(avp::DL_BUFFERING_SUGGESTED_PACKET_COUNT)?;
    Ok(Some(Box::new(IdleStatusInfo {
        active_time: seconds(idle, avp::ACTIVE_TIME)?,
        edrx_cycle_length: cycle.and_then(Real::new),
        // It is signed, and -1 stands for a buffer without a suggested size.
        suggested_number_of_dl_packets: packets
            .and_then(|count| count.cast_signed().try_into().ok()),
        idle_status_timestamp: time(idle, avp::IDLE_STATUS_TIMESTAMP)?,
        periodic_au_timer: seconds(idle, avp::SUBSCRIBED_PERIODIC_RAU_TAU_TIMER)?,
    })))
}

fn failure_cause(information: Group<'_>) -> Result<FailureCause, AvpError> {
    Ok(FailureCause {
        bssgp_cause: number(information, avp::BSSGP_CAUSE)?,
        cause_type: number(information, avp::CAUSE_TYPE)?,
        gmm_cause: number(information, avp::GMM_CAUSE)?,
        ranap_cause: number(information, avp::RANAP_CAUSE)?,
        ran_nas_cause: None,
        s1_ap_cause: number(information, avp::S1AP_CAUSE)?,
        sm_cause: number(information, avp::SM_CAUSE)?,
    })
}

fn pdn_connection(report: Group<'_>) -> Result<PdnConnectionInformation, AvpError> {
    let (mut ipv4, mut ipv6) = (None, Vec::new());
    for address in report.all(avp::SERVED_PARTY_IP_ADDRESS)? {
        match address {
            IpAddr::V4(address) => ipv4 = Some(Ipv4Addr(address)),
            IpAddr::V6(address) => ipv6.push(Ipv6Addr(address)),
        }
    }
    let is_non_ip = report.get::<u32>(avp::NON_IP_PDN_TYPE_INDICATOR)? == Some(1);
    let pdn_type = match (report.get::<u32>(avp::PDN_TYPE)?, ipv4, ipv6.first()) {
        _ if is_non_ip => PdnType::NonIp,
        (Some(0), ..) => PdnType::Ipv4,
        (Some(1), ..) => PdnType::Ipv6,
        (Some(2), ..) => PdnType::Ipv4v6,
        (Some(4), ..) => PdnType::NonIp,
        (Some(5), ..) => PdnType::Ethernet,
        // T8 requires a type, so the addresses must tell.
        (_, Some(_), None) => PdnType::Ipv4,
        (_, None, Some(_)) => PdnType::Ipv6,
        _ => PdnType::Ipv4v6,
    };
    let mechanism = report.get::<u32>(avp::NON_IP_DATA_DELIVERY_MECHANISM)?;
    Ok(PdnConnectionInformation {
        status: match report.require::<u32>(avp::PDN_CONNECTIVITY_STATUS_TYPE)? {
            0 => PdnConnectionStatus::Created,
            _ => PdnConnectionStatus::Released,
        },
        pdn_type,
        apn: report
            .get::<&str>(avp::SERVICE_SELECTION)?
            .map(str::to_owned),
        interface_ind: mechanism.map(|mechanism| match mechanism {
            0 => InterfaceIndication::PdnGateway,
            _ => InterfaceIndication::ExposureFunction,
        }),
        ipv4_addr: ipv4,
        ipv6_addrs: List::new(ipv6),
        mac_addrs: None,
    })
}
