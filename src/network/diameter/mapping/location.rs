//! Cells and areas. T8 leaves their spelling open; ours is the MCC, the MNC, and then the number
//! within that network in hexadecimal.

use super::digits::{decode_plmn, encode_plmn};
use crate::model::{Integer, LocationInfo};
use crate::network::diameter::codec::{AvpError, Avps, Fault, Group, Key};
use crate::network::diameter::dictionary::avp;

/// An AVP that holds a PLMN identity and then a number, right-aligned in whole octets.
#[derive(Clone, Copy)]
pub struct Place {
    key: Key,
    bits: u32,
}

pub const CELL: Place = Place::new(avp::E_UTRAN_CELL_GLOBAL_IDENTITY, 28);
pub const TRACKING_AREA: Place = Place::new(avp::TRACKING_AREA_IDENTITY, 16);
pub const ENODEB: Place = Place::new(avp::ENODEB_ID, 20);
const EXTENDED_ENODEB: Place = Place::new(avp::EXTENDED_ENODEB_ID, 21);
const GERAN_CELL: Place = Place::new(avp::CELL_GLOBAL_IDENTITY, 32);
const SERVICE_AREA: Place = Place::new(avp::SERVICE_AREA_IDENTITY, 32);
pub const ROUTING_AREA: Place = Place::new(avp::ROUTING_AREA_IDENTITY, 24);

const PLMN_OCTETS: usize = 3;

impl Place {
    const fn new(key: Key, bits: u32) -> Self {
        Self { key, bits }
    }

    fn octets(self) -> usize {
        self.bits.div_ceil(8) as usize
    }

    pub fn digits(self) -> usize {
        self.bits.div_ceil(4) as usize
    }

    /// The PLMN, and the whole name. Octets after the number, which some nodes add, are ignored.
    fn read(self, node: Group<'_>) -> Result<Option<(String, String)>, AvpError> {
        let Some(found) = node.named(self.key).next() else {
            return Ok(None);
        };
        let data = found.data.get(..PLMN_OCTETS + self.octets());
        let (plmn, number) = data
            .ok_or_else(|| found.error(Fault::Length))?
            .split_at(PLMN_OCTETS);
        let plmn = decode_plmn(plmn).ok_or_else(|| found.error(Fault::Value))?;
        let plmn = format!("{}{}", plmn.mcc, plmn.mnc);
        let number = number
            .iter()
            .fold(0, |sum, octet| sum << 8 | u64::from(*octet));
        let (number, width) = (number & ((1 << self.bits) - 1), self.digits());
        let name = format!("{plmn}{number:0width$x}");
        Ok(Some((plmn, name)))
    }

    /// The EPS-Location-Information for a name as we spell it.
    pub fn write(self, name: &str) -> Option<Avps> {
        let (plmn, number) = name.split_at_checked(name.len().checked_sub(self.digits())?)?;
        if !number.bytes().all(|digit| digit.is_ascii_hexdigit()) {
            return None;
        }
        let mut data = encode_plmn(plmn)?;
        let number = u32::from_str_radix(number, 16).ok()?.to_be_bytes();
        data.extend(&number[number.len() - self.octets()..]);
        let node = match self.key {
            avp::ROUTING_AREA_IDENTITY => avp::SGSN_LOCATION_INFORMATION,
            _ => avp::MME_LOCATION_INFORMATION,
        };
        let place = Avps::default().with(self.key, data.as_slice());
        Some(Avps::default().with(node, place))
    }
}

/// From an EPS-Location-Information. Where both an MME and an SGSN speak, the MME is believed.
pub fn read(information: Group<'_>) -> Result<LocationInfo, AvpError> {
    let node = match information.get(avp::MME_LOCATION_INFORMATION)? {
        Some(mme) => mme,
        None => information.within(avp::SGSN_LOCATION_INFORMATION)?,
    };
    let mut location = LocationInfo::default();
    for (member, places) in [
        (&mut location.cell_id, &[CELL, GERAN_CELL, SERVICE_AREA][..]),
        (&mut location.enode_b_id, &[ENODEB, EXTENDED_ENODEB]),
        (&mut location.tracking_area_id, &[TRACKING_AREA]),
        (&mut location.routing_area_id, &[ROUTING_AREA]),
    ] {
        for place in places {
            if let Some((plmn, name)) = place.read(node)? {
                location.plmn_id.get_or_insert(plmn);
                member.get_or_insert(name);
            }
        }
    }
    let age = node.get::<u32>(avp::AGE_OF_LOCATION_INFORMATION)?;
    location.age_of_location_info = age.and_then(Integer::new);
    Ok(location)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_that_we_report_is_one_that_we_accept() {
        let round_trip = |place: Place, name: &str| {
            read(Group::parse(place.write(name).unwrap().bytes()).unwrap()).unwrap()
        };
        let location = round_trip(CELL, "3104151abcdef");
        assert_eq!(location.cell_id.unwrap(), "3104151abcdef");
        assert_eq!(location.plmn_id.unwrap(), "310415");
        assert_eq!(
            round_trip(ENODEB, "00101000a1").enode_b_id.unwrap(),
            "00101000a1"
        );
        assert_eq!(
            round_trip(ROUTING_AREA, "001010001ff")
                .routing_area_id
                .unwrap(),
            "001010001ff"
        );
        for wrong in ["", "cell-1", "00101+001", "0010é0001", "00101000001"] {
            assert_eq!(TRACKING_AREA.write(wrong), None, "{wrong}");
        }
    }
}
