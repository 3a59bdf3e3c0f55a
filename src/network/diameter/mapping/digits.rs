//! Numbers as the core packs them, two digits to an octet with the first in the low half.

use crate::model::PlmnId;

const FILLER: u8 = 0xF;

fn pack(nibbles: &[u8]) -> Vec<u8> {
    let octet = |pair: &[u8]| pair.get(1).unwrap_or(&FILLER) << 4 | pair[0];
    nibbles.chunks(2).map(octet).collect()
}

fn nibbles(digits: &str) -> Vec<u8> {
    digits.bytes().map(|digit| digit & 0xF).collect()
}

fn unpack(octets: &[u8]) -> impl Iterator<Item = u8> {
    octets.iter().flat_map(|octet| [octet & 0xF, octet >> 4])
}

/// `None` unless they are decimal digits, with at most one filler at the end.
fn text(nibbles: &[u8]) -> Option<String> {
    let digits = nibbles.strip_suffix(&[FILLER]).unwrap_or(nibbles).iter();
    digits
        .map(|digit| char::from_digit((*digit).into(), 10))
        .collect()
}

/// TBCD (TS 29.329, 6.3.2).
pub fn encode_number(digits: &str) -> Vec<u8> {
    pack(&nibbles(digits))
}

pub fn decode_number(octets: &[u8]) -> Option<String> {
    text(&unpack(octets).collect::<Vec<_>>())
}

/// From the 5 or 6 digits of MCC and MNC. The MNC's third digit goes before its first two
/// (TS 29.272, 7.3.9).
pub fn encode_plmn(digits: &str) -> Option<Vec<u8>> {
    if !digits.bytes().all(|digit| digit.is_ascii_digit()) {
        return None;
    }
    match nibbles(digits)[..] {
        [a, b, c, d, e] => Some(pack(&[a, b, c, FILLER, d, e])),
        [a, b, c, d, e, f] => Some(pack(&[a, b, c, f, d, e])),
        _ => None,
    }
}

pub fn decode_plmn(octets: &[u8]) -> Option<PlmnId> {
    let [a, b, c, f, d, e] = unpack(octets).collect::<Vec<_>>()[..] else {
        return None;
    };
    Some(PlmnId {
        mcc: text(&[a, b, c])?.parse().ok()?,
        mnc: text(&[d, e, f])?.parse().ok()?,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_number_of_odd_length_ends_in_a_filler() {
        for (digits, octets) in [("12345", &[0x21, 0x43, 0xF5][..]), ("1234", &[0x21, 0x43])] {
            assert_eq!(encode_number(digits), octets);
            assert_eq!(decode_number(octets).as_deref(), Some(digits));
        }
        assert_eq!(decode_number(&[0xF1, 0x32]), None);
    }

    #[test]
    fn a_network_code_has_two_digits_or_three() {
        for (mcc, mnc, octets) in [
            ("001", "01", [0x00, 0xF1, 0x10]),
            ("310", "415", [0x13, 0x50, 0x14]),
        ] {
            assert_eq!(encode_plmn(&[mcc, mnc].concat()).unwrap(), octets);
            let plmn = decode_plmn(&octets).unwrap();
            assert_eq!((&*plmn.mcc, &*plmn.mnc), (mcc, mnc));
        }
        assert_eq!(decode_plmn(&[0x00, 0xF1]), None);
        assert_eq!(decode_plmn(&[0xAA, 0xF1, 0x10]), None);
    }
}
