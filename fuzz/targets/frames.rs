//! Whatever is read as a frame is written and read back the same, and no cut frame is accepted.

#![no_main]

use notifd_fuzz::frame::{Acknowledgement, Notification, SEQUENCE_HEADER, SequenceForm};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    for form in [SequenceForm::Decimal, SequenceForm::Binary] {
        if let Ok(ack) = Acknowledgement::decode(bytes, form) {
            assert!((100..600).contains(&ack.status));
            let mut names = bytes.windows(SEQUENCE_HEADER.len());
            assert!(names.any(|name| name.eq_ignore_ascii_case(SEQUENCE_HEADER.as_bytes())));
            assert_eq!(Acknowledgement::decode(&ack.encode(form), form), Ok(ack));
        }
        if let Ok(notification) = Notification::decode(bytes, form) {
            assert!(bytes.ends_with(notification.body));
            check_round_trip(notification, form);
        }
        if let Some((number, body)) = bytes.split_first_chunk() {
            let notification = Notification {
                sequence: u32::from_be_bytes(*number),
                content_type: "application/octet-stream",
                content_encoding: None,
                body,
            };
            check_round_trip(notification, form);
        }
    }
});

fn check_round_trip(notification: Notification<'_>, form: SequenceForm) {
    let frame = notification.encode(form);
    assert_eq!(Notification::decode(&frame, form), Ok(notification));
    assert!(Notification::decode(&frame[..frame.len() - 1], form).is_err());
    // A client that echoes a frame has acknowledged nothing, whatever the body holds.
    assert!(Acknowledgement::decode(&frame, form).is_err());
}
