//! The codec's tests, apart from it so that it stays one file without dependencies.

use std::net::IpAddr;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::codec::*;

const NAME: Key = Key {
    code: 1,
    vendor: 0,
    mandatory: true,
};

fn key() -> impl Strategy<Value = Key> {
    let vendor = prop_oneof![Just(0), any::<u32>()];
    (any::<u32>(), vendor, any::<bool>()).prop_map(|(code, vendor, mandatory)| Key {
        code,
        vendor,
        mandatory,
    })
}

fn members() -> impl Strategy<Value = Vec<(Key, Vec<u8>)>> {
    vec((key(), vec(any::<u8>(), 0..24)), 0..6)
}

fn build(members: &[(Key, Vec<u8>)]) -> Avps {
    let add = |avps: Avps, (key, data): &(Key, Vec<u8>)| avps.with(*key, data.as_slice());
    members.iter().fold(Avps::default(), add)
}

fn message() -> impl Strategy<Value = Message> {
    (any::<u8>(), 0..1_u32 << 24, any::<[u32; 3]>(), members()).prop_map(
        |(flags, command, [application, hop_by_hop, end_to_end], members)| Message {
            header: Header {
                flags,
                command,
                application,
                hop_by_hop,
                end_to_end,
            },
            body: build(&members),
        },
    )
}

fn encoded(message: &Message) -> Vec<u8> {
    let mut bytes = Vec::new();
    message.encode(&mut bytes).unwrap();
    bytes
}

/// Reads every AVP as every type, and gives how many bytes of data the top level has.
fn read_everything(group: Group<'_>) -> usize {
    let lengths = group.iter().map(|avp| {
        assert_eq!(avp.value::<u32>().is_ok(), avp.data.len() == 4);
        assert_eq!(avp.value::<Time>().is_ok(), avp.data.len() == 4);
        assert!(avp.value::<IpAddr>().is_err() || [6, 18].contains(&avp.data.len()));
        assert!(avp.value().map_or(0, read_everything) <= avp.data.len());
        avp.data.len()
    });
    lengths.sum()
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(6733),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn a_message_is_read_back_only_once_it_is_whole(message in message(), next in message()) {
        let mut bytes = encoded(&message);
        let length = bytes.len();
        for cut in 0..length {
            prop_assert_eq!(Message::decode(&bytes[..cut], length), Ok(None));
        }
        bytes.extend(encoded(&next));
        prop_assert_eq!(Message::decode(&bytes, length), Ok(Some((message, length))));
        let too_long = Message::decode(&bytes[..HEADER_LENGTH], length - 1);
        prop_assert_eq!(too_long, Err(FramingError::TooLong(length)));
    }

    #[test]
    fn members_of_a_group_are_read_back(outer in key(), members in members()) {
        let avps = Avps::default().with(outer, build(&members));
        let group: Group = Group::parse(avps.bytes()).unwrap().require(outer).unwrap();
        let found: Vec<_> = group.iter().map(|avp| (avp.key, avp.data.to_vec())).collect();
        prop_assert_eq!(found, members);
    }

    #[test]
    fn damage_is_an_error_or_stays_within_the_message(
        message in message(),
        damage in vec(any::<(prop::sample::Index, u8)>(), 1..6),
    ) {
        let mut bytes = encoded(&message);
        for (place, byte) in damage {
            *place.get_mut(&mut bytes) = byte;
        }
        if let Ok(Some((message, length))) = Message::decode(&bytes, 1 << 20) {
            prop_assert_eq!(encoded(&message), &bytes[..length]);
            prop_assert!(message.avps().map_or(0, read_everything) <= length);
        }
    }

    #[test]
    fn times_from_1968_to_2104_and_addresses_are_read_back(
        seconds in -61_505_152..=4_233_462_143_i64,
        address in any::<IpAddr>(),
    ) {
        let avps = Avps::default().with(NAME, Time(seconds));
        prop_assert_eq!(Group::parse(avps.bytes()).unwrap().require(NAME), Ok(Time(seconds)));
        let avps = Avps::default().with(NAME, address);
        prop_assert_eq!(Group::parse(avps.bytes()).unwrap().require(NAME), Ok(address));
    }
}

#[test]
fn the_layout_is_that_of_the_rfc() {
    let vendors = Key {
        code: 3124,
        vendor: 10415,
        mandatory: false,
    };
    let message = Message {
        header: Header {
            flags: Header::REQUEST,
            command: 280,
            application: 7,
            hop_by_hop: 8,
            end_to_end: 9,
        },
        body: Avps::default().with(NAME, "a").with(vendors, 5),
    };
    let words: [u32; 12] = [
        0x0100_0030,
        0x8000_0118,
        7,
        8,
        9,
        1,
        0x4000_0009,
        0x6100_0000,
        3124,
        0x8000_0010,
        10415,
        5,
    ];
    assert_eq!(encoded(&message), words.map(u32::to_be_bytes).concat());
}

#[test]
fn time_counts_from_1900_wraps_in_2036_and_stops_in_2104() {
    for (unix, wire) in [
        (0, 2_208_988_800),
        (2_085_978_496, 0),
        (i64::MAX, u32::MAX >> 1),
    ] {
        let avps = Avps::default().with(NAME, Time(unix));
        assert_eq!(Group::parse(avps.bytes()).unwrap().require(NAME), Ok(wire));
    }
}

#[test]
fn an_avp_cannot_be_shorter_than_its_header_or_longer_than_its_group() {
    for length in [0, 7, 13] {
        let error = Group::parse(&[0, 0, 0, 1, 0x40, 0, 0, length, 1, 2, 3, 4]).unwrap_err();
        assert_eq!((error.fault, error.key), (Fault::Length, NAME));
    }
}

#[test]
fn a_message_too_long_for_its_length_field_is_not_written() {
    let message = Message {
        body: Avps::default().with(NAME, &vec![0; 1 << 24][..]),
        ..Message::default()
    };
    let mut bytes = Vec::new();
    assert!(matches!(
        message.encode(&mut bytes),
        Err(FramingError::TooLong(_))
    ));
    assert!(bytes.is_empty());
}
