//! Service APIs, and their logs, policies and routing, as event details carry them
//! (TS 29.222, 8.2.4, 8.6.4, 8.7.4 and 8.10.4).

use serde::{Deserialize, Deserializer, Serialize};
use serde_json::Value;

use crate::model::schema::{Integer, List, is_digits, objects, texts};
use crate::model::{
    CivicAddress, DateTime, DurationSec, Fqdn, GeographicArea, Ipv4Addr, Ipv6Addr,
    SupportedFeatures,
};

texts! {
    Computing = "a number and a unit from kFLOPS to ZFLOPS, such as 1.5 TFLOPS",
        |text| is_quantity(text, "kMGTPEZ", "FLOPS");
    Capacity = "a number and a unit from KB to YB, such as 16 GB",
        |text| is_quantity(text, "KMGTPEZY", "B");
}

fn is_quantity(text: &str, prefixes: &str, unit: &str) -> bool {
    let parts = text
        .strip_suffix(unit)
        .and_then(|rest| rest.split_once(' '));
    parts.is_some_and(|(number, prefix)| {
        let mut digits = number.splitn(2, '.');
        digits.all(|digits| is_digits(digits, 1..=usize::MAX))
            && prefix.len() == 1
            && prefixes.contains(prefix)
    })
}

/// The arguments or results of an invocation: any JSON, less the members that name a subscriber
/// of the operator's network by its internal identity.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Parameters(Value);

impl<'de> Deserialize<'de> for Parameters {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let mut value = Value::deserialize(deserializer)?;
        drop_internal_identities(&mut value);
        Ok(Self(value))
    }
}

fn drop_internal_identities(value: &mut Value) {
    match value {
        Value::Array(items) => items.iter_mut().for_each(drop_internal_identities),
        Value::Object(members) => {
            members.retain(|name, _| {
                let name = name.to_ascii_lowercase();
                !["supi", "imsi"].iter().any(|word| name.contains(word))
            });
            members.values_mut().for_each(drop_internal_identities);
        }
        _ => {}
    }
}

objects! {
    ServiceApiDescription {
        required { api_name "apiName": String, }
        optional {
            api_id "apiId": String,
            api_status "apiStatus": ApiStatus,
            aef_profiles "aefProfiles": List<AefProfile>,
            description "description": String,
            supported_features "supportedFeatures": SupportedFeatures,
            shareable_info "shareableInfo": ShareableInformation,
            service_api_category "serviceAPICategory": String,
            api_supp_feats "apiSuppFeats": SupportedFeatures,
            pub_api_path "pubApiPath": PublishedApiPath,
            ccf_id "ccfId": String,
        }
    }

    ApiStatus {
        required { aef_ids "aefIds": Vec<String>, }
    }

    ShareableInformation {
        required { is_shareable "isShareable": bool, }
        optional { capif_prov_doms "capifProvDoms": List<String>, }
    }

    PublishedApiPath {
        optional { ccf_ids "ccfIds": List<String>, }
    }

    AefProfile {
        required {
            aef_id "aefId": String,
            versions "versions": List<Version>,
        }
        optional {
            protocol "protocol": String,
            data_format "dataFormat": String,
            security_methods "securityMethods": List<String>,
            domain_name "domainName": String,
            interface_descriptions "interfaceDescriptions": List<InterfaceDescription>,
            aef_location "aefLocation": Box<AefLocation>,
            service_kpis "serviceKpis": Box<ServiceKpis>,
            ue_ip_range "ueIpRange": IpAddrRange,
        }
        one_of(domain_name, interface_descriptions)
            else "expected exactly one of domainName and interfaceDescriptions"
    }

    Version {
        required { api_version "apiVersion": String, }
        optional {
            expiry "expiry": DateTime,
            resources "resources": List<Resource>,
            cust_operations "custOperations": List<CustomOperation>,
        }
    }

    Resource {
        required {
            resource_name "resourceName": String,
            comm_type "commType": String,
            uri "uri": String,
        }
        optional {
            cust_op_name "custOpName": String,
            cust_operations "custOperations": List<CustomOperation>,
            operations "operations": List<String>,
            description "description": String,
        }
    }

    CustomOperation {
        required {
            comm_type "commType": String,
            cust_op_name "custOpName": String,
        }
        optional {
            operations "operations": List<String>,
            description "description": String,
        }
    }

    InterfaceDescription {
        optional {
            ipv4_addr "ipv4Addr": Ipv4Addr,
            ipv6_addr "ipv6Addr": Ipv6Addr,
            fqdn "fqdn": Fqdn,
            port "port": Integer<0, 65_535>,
            api_prefix "apiPrefix": String,
            security_methods "securityMethods": List<String>,
        }
        one_of(ipv4_addr, ipv6_addr, fqdn)
            else "expected exactly one of ipv4Addr, ipv6Addr and fqdn"
    }

    AefLocation {
        optional {
            civic_addr "civicAddr": CivicAddress,
            geo_area "geoArea": GeographicArea,
            dc_id "dcId": String,
        }
    }

    ServiceKpis {
        optional {
            max_req_rate "maxReqRate": u64,
            max_restime "maxRestime": DurationSec,
            availability "availability": u64,
            aval_comp "avalComp": Computing,
            aval_gra_comp "avalGraComp": Computing,
            aval_mem "avalMem": Capacity,
            aval_stor "avalStor": Capacity,
            con_band "conBand": u64,
        }
    }

    IpAddrRange {
        optional {
            ue_ipv4_addr_ranges "ueIpv4AddrRanges": List<Ipv4AddressRange>,
            ue_ipv6_addr_ranges "ueIpv6AddrRanges": List<Ipv6AddressRange>,
        }
        any_of(ue_ipv4_addr_ranges, ue_ipv6_addr_ranges)
            else "expected ueIpv4AddrRanges or ueIpv6AddrRanges"
    }

    Ipv4AddressRange {
        required {
            start "start": Ipv4Addr,
            end "end": Ipv4Addr,
        }
    }

    /// The `Ipv4AddressRange` of TS 29.510, which may lack either end.
    OpenIpv4AddressRange {
        optional {
            start "start": Ipv4Addr,
            end "end": Ipv4Addr,
        }
    }

    Ipv6AddressRange {
        required {
            start "start": Ipv6Addr,
            end "end": Ipv6Addr,
        }
    }

    InvocationLog {
        required {
            aef_id "aefId": String,
            api_invoker_id "apiInvokerId": String,
            logs "logs": List<Log>,
        }
        optional { supported_features "supportedFeatures": SupportedFeatures, }
    }

    Log {
        required {
            api_id "apiId": String,
            api_name "apiName": String,
            api_version "apiVersion": String,
            resource_name "resourceName": String,
            protocol "protocol": String,
            result "result": String,
        }
        optional {
            uri "uri": String,
            operation "operation": String,
            invocation_time "invocationTime": DateTime,
            invocation_latency "invocationLatency": u64,
            input_parameters "inputParameters": Parameters,
            output_parameters "outputParameters": Parameters,
            src_interface "srcInterface": InterfaceDescription,
            dest_interface "destInterface": InterfaceDescription,
            fwd_interface "fwdInterface": String,
        }
    }

    AccessControlPolicyListExt {
        required { api_id "apiId": String, }
        optional { api_invoker_policies "apiInvokerPolicies": Vec<ApiInvokerPolicy>, }
    }

    ApiInvokerPolicy {
        required { api_invoker_id "apiInvokerId": String, }
        optional {
            allowed_total_invocations "allowedTotalInvocations": i64,
            allowed_invocations_per_second "allowedInvocationsPerSecond": i64,
            allowed_invocation_time_range_list "allowedInvocationTimeRangeList": Vec<TimeRange>,
        }
    }

    TimeRange {
        optional {
            start_time "startTime": DateTime,
            stop_time "stopTime": DateTime,
        }
    }

    TopologyHiding {
        required {
            api_id "apiId": String,
            routing_rules "routingRules": List<RoutingRule>,
        }
    }

    RoutingRule {
        required { aef_profile "aefProfile": AefProfile, }
        optional {
            ipv4_addr_ranges "ipv4AddrRanges": List<OpenIpv4AddressRange>,
            ipv6_addr_ranges "ipv6AddrRanges": List<Ipv6AddressRange>,
        }
    }
}
