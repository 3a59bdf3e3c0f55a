//! Where a device is, and the areas and accuracy that a subscriber may ask about.

use super::schema::{Integer, List, Real, objects};
use super::{
    Angle, CivicAddress, Ecgi, GeographicArea, GlobalRanNodeId, Ncgi, Tai, Uncertainty,
    UserLocation, VelocityEstimate,
};

pub type DurationMin = Integer<0, { i32::MAX as i64 }>;
pub type LinearDistance = Integer<1, 10_000>;
/// In minutes.
pub type AgeOfLocationEstimate = Integer<0, 32_767>;

objects! {
    LocationInfo {
        optional {
            age_of_location_info "ageOfLocationInfo": DurationMin,
            cell_id "cellId": String,
            enode_b_id "enodeBId": String,
            routing_area_id "routingAreaId": String,
            tracking_area_id "trackingAreaId": String,
            plmn_id "plmnId": String,
            twan_id "twanId": String,
            user_location "userLocation": UserLocation,
            geographic_area "geographicArea": Box<GeographicArea>,
            civic_address "civicAddress": Box<CivicAddress>,
            position_method "positionMethod": String,
            qos_fulfil_ind "qosFulfilInd": String,
            ue_velocity "ueVelocity": Box<VelocityEstimate>,
            ldr_type "ldrType": String,
            achieved_qos "achievedQos": MinorLocationQoS,
            related_applicationlayer_id "relatedApplicationlayerId": String,
            range_direction "rangeDirection": Box<RangeDirection>,
            twodrelative_location "twodrelativeLocation": Box<TwodrelativeLocation>,
            threedrelative_location "threedrelativeLocation": Box<ThreedrelativeLocation>,
            relative_velocity "relativeVelocity": Box<VelocityEstimate>,
            up_cum_evt_rep "upCumEvtRep": UpCumEvtRep,
        }
    }

    RangeDirection {
        optional {
            range "range": serde_json::Number,
            azimuth_direction "azimuthDirection": Angle,
            elevation_direction "elevationDirection": Angle,
        }
    }

    TwodrelativeLocation {
        optional {
            semi_minor "semiMinor": Uncertainty,
            semi_major "semiMajor": Uncertainty,
            orientation_angle "orientationAngle": Angle,
        }
    }

    ThreedrelativeLocation {
        optional {
            semi_minor "semiMinor": Uncertainty,
            semi_major "semiMajor": Uncertainty,
            vertical_uncertainty "verticalUncertainty": Uncertainty,
            orientation_angle "orientationAngle": Angle,
        }
    }

    UpCumEvtRep {
        optional { up_loc_rep_stat "upLocRepStat": u64, }
    }

    LocationQoS {
        optional {
            h_accuracy "hAccuracy": Real<0>,
            v_accuracy "vAccuracy": Real<0>,
            vertical_requested "verticalRequested": bool,
            response_time "responseTime": String,
            minor_loc_qoses "minorLocQoses": List<MinorLocationQoS, 1, 2>,
            lcs_qos_class "lcsQosClass": String,
        }
    }

    MinorLocationQoS {
        optional {
            h_accuracy "hAccuracy": Real<0>,
            v_accuracy "vAccuracy": Real<0>,
        }
    }

    LocationArea {
        optional {
            cell_ids "cellIds": List<String>,
            enode_b_ids "enodeBIds": List<String>,
            routing_area_ids "routingAreaIds": List<String>,
            tracking_area_ids "trackingAreaIds": List<String>,
            geographic_areas "geographicAreas": List<GeographicArea>,
            civic_addresses "civicAddresses": List<CivicAddress>,
        }
    }

    LocationArea5G {
        optional {
            geographic_areas "geographicAreas": Vec<GeographicArea>,
            civic_addresses "civicAddresses": Vec<CivicAddress>,
            nw_area_info "nwAreaInfo": NetworkAreaInfo,
        }
    }

    NetworkAreaInfo {
        optional {
            ecgis "ecgis": List<Ecgi>,
            ncgis "ncgis": List<Ncgi>,
            g_ran_node_ids "gRanNodeIds": List<GlobalRanNodeId>,
            tais "tais": List<Tai>,
        }
    }
}
