//! Feature masks agree with a digit-by-digit reading of TS 29.122, 5.2.7.

#![no_main]

use notifd_fuzz::model::SupportedFeatures;

libfuzzer_sys::fuzz_target!(|text: &str| {
    let (one, other) = text.split_once('&').unwrap_or((text, "203"));
    let (Some(first), Some(second)) = (read(one), read(other)) else {
        return;
    };
    let common = first.and(&second);
    assert_eq!(common, second.and(&first));
    assert_eq!(read(&common).as_ref(), Some(&common));
    let in_both = |feature: &u8| has(one, *feature) && has(other, *feature);
    assert_eq!(common, SupportedFeatures::of((1..=128).filter(in_both)));
    for feature in [1, 2, 4, 5, 64, 65, 128] {
        assert_eq!(first.has(feature), has(one, feature));
        assert_eq!(has(&common, feature), in_both(&feature));
    }
});

fn read(text: &str) -> Option<SupportedFeatures> {
    let mask = text.parse::<SupportedFeatures>().ok();
    let hexadecimal = text.chars().all(|digit| digit.to_digit(16).is_some());
    assert_eq!(mask.as_deref(), hexadecimal.then_some(text));
    mask
}

fn has(mask: &str, feature: u8) -> bool {
    let digit = mask.bytes().nth_back(usize::from(feature - 1) / 4);
    let value = digit.and_then(|digit| char::from(digit).to_digit(16));
    value.is_some_and(|value| value >> ((feature - 1) % 4) & 1 == 1)
}
