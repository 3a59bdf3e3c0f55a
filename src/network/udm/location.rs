//! A 5G user location as T8 describes one.

use crate::model::{Accuracy, GlobalRanNodeId, Integer, LocationInfo, PlmnId, Tai, UserLocation};

/// The AMF tells all that it knows, so this is where the accuracy that was asked for is kept to.
pub fn describe(location: UserLocation, accuracy: Option<&Accuracy>) -> LocationInfo {
    let mut info = identifiers(&location);
    match accuracy {
        Some(Accuracy::Plmn) => {
            (info.tracking_area_id, info.enode_b_id, info.cell_id) = (None, None, None);
        }
        Some(Accuracy::TaRa) => (info.enode_b_id, info.cell_id) = (None, None),
        Some(Accuracy::Enodeb) => info.cell_id = None,
        _ => info.user_location = Some(location),
    }
    info
}

fn identifiers(location: &UserLocation) -> LocationInfo {
    if let Some(nr) = &location.nr_location {
        let cell = within(&nr.ncgi.plmn_id, &nr.ncgi.nr_cell_id);
        return LocationInfo {
            age_of_location_info: nr
                .age_of_location_information
                .and_then(|age| Integer::new(age.get())),
            cell_id: Some(cell).filter(|_| nr.ignore_ncgi != Some(true)),
            enode_b_id: nr.global_gnb_id.as_deref().and_then(node),
            ..area(&nr.tai)
        };
    }
    if let Some(eutra) = &location.eutra_location {
        let cell = within(&eutra.ecgi.plmn_id, &eutra.ecgi.eutra_cell_id);
        let station = eutra
            .global_ngenb_id
            .as_ref()
            .or(eutra.global_enb_id.as_ref());
        let area = match eutra.ignore_tai {
            Some(true) => LocationInfo::default(),
            _ => area(&eutra.tai),
        };
        return LocationInfo {
            age_of_location_info: eutra
                .age_of_location_information
                .and_then(|age| Integer::new(age.get())),
            cell_id: Some(cell).filter(|_| eutra.ignore_ecgi != Some(true)),
            enode_b_id: station.and_then(|station| node(station)),
            ..area
        };
    }
    let other_access = location.n3ga_location.as_ref();
    let tai = other_access.and_then(|access| access.n3gpp_tai.as_ref());
    tai.map(area).unwrap_or_default()
}

fn area(tai: &Tai) -> LocationInfo {
    LocationInfo {
        plmn_id: Some(within(&tai.plmn_id, "")),
        tracking_area_id: Some(within(&tai.plmn_id, &tai.tac)),
        ..LocationInfo::default()
    }
}

fn node(node: &GlobalRanNodeId) -> Option<String> {
    let gnb = node.gnb_id.as_ref().map(|id| &*id.gnb_value);
    let with_kind = node.ngenb_id.as_deref().or(node.enb_id.as_deref());
    let digits = gnb.or_else(|| Some(with_kind?.split_once('-')?.1))?;
    Some(within(&node.plmn_id, digits))
}

/// T8 leaves the form of these strings open. Ours is MCC, MNC and the code in hexadecimal.
fn within(plmn: &PlmnId, code: &str) -> String {
    format!("{}{}{}", plmn.mcc, plmn.mnc, code.to_ascii_lowercase())
}
