//! A message that is read is written back byte for byte, and so is each AVP and typed value in it.

#![no_main]

use std::net::IpAddr;

use notifd_fuzz::diameter::{Avp, Avps, Decode, Encode, Group, HEADER_LENGTH, Message, Time};

const LIMIT: usize = 2048;
const DEPTH: usize = 6;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let Ok(Some((message, length))) = Message::decode(bytes, LIMIT) {
        assert!((HEADER_LENGTH..=LIMIT).contains(&length));
        let mut written = Vec::new();
        message.encode(&mut written).unwrap();
        assert_eq!(written, bytes[..length]);
        // However TCP cuts it, a part asks for more.
        for cut in [1, HEADER_LENGTH - 1, length - 1] {
            assert_eq!(Message::decode(&bytes[..cut], LIMIT), Ok(None));
        }
        if let Ok(group) = message.avps() {
            check_group(group, length - HEADER_LENGTH, DEPTH);
        }
    } else if let Ok(group) = Group::parse(bytes) {
        check_group(group, bytes.len(), DEPTH);
    }
});

fn check_group(group: Group<'_>, length: usize, depth: usize) {
    let rebuilt = group
        .iter()
        .fold(Avps::default(), |avps, avp| avps.with(avp.key, avp.data));
    let mut written = Vec::new();
    rebuilt.encode(&mut written);
    assert!(written.len() <= length.next_multiple_of(4));
    assert_eq!(written.is_empty(), length == 0);
    assert!(Group::parse(&written).unwrap().iter().eq(group.iter()));
    for avp in group.iter() {
        assert_eq!(check_value::<u32>(avp), avp.data.len() == 4);
        assert_eq!(check_value::<Time>(avp), avp.data.len() == 4);
        check_value::<IpAddr>(avp);
        check_value::<&str>(avp);
        if let (Ok(inner), 1..) = (avp.value(), depth) {
            check_group(inner, avp.data.len(), depth - 1);
        }
    }
}

/// Whether the AVP holds a `T`.
fn check_value<'a, T: Decode<'a> + Encode>(avp: Avp<'a>) -> bool {
    match avp.value::<T>() {
        Ok(value) => {
            let mut written = Vec::new();
            value.encode(&mut written);
            assert_eq!(written, avp.data);
            true
        }
        Err(error) => {
            assert_eq!(error.key, avp.key);
            false
        }
    }
}
