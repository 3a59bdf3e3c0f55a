//! Dates and durations in each of our spellings: they read back as written, and agree with `jiff`.

#![no_main]

use notifd_fuzz::model::DateTime;
use notifd_fuzz::onem2m_time::{Period, Time};
use notifd_fuzz::units::{Size, Span};
use notifd_fuzz::web::json::{Tolerance, read};
use serde_json::{Value, from_value, json};

libfuzzer_sys::fuzz_target!(|text: &str| {
    let value = Value::from(text);
    let strict = read::<DateTime>(&value, Tolerance::Strict).ok();
    let tolerant = read::<DateTime>(&value, Tolerance::Tolerant).ok();
    assert!(strict.is_none() || strict == tolerant);
    if let Some(date) = tolerant {
        let written = date.to_string();
        assert_eq!(written.parse(), Ok(date.clone()));
        match written.parse::<jiff::Timestamp>() {
            Ok(theirs) => {
                let micros = theirs.as_nanosecond().div_euclid(1000);
                assert_eq!(i128::from(date.timestamp().as_micros()), micros);
            }
            // It takes nine digits of a fraction at most, and ends two days before we do.
            Err(_) => assert!(written.starts_with("9999-12-") || written.len() > 30),
        }
    }
    if let Ok(time) = text.parse::<Time>() {
        assert_eq!(time.to_string().parse(), Ok(time));
        let civil: jiff::civil::DateTime = text.parse().unwrap();
        let since_epoch = civil.duration_since(jiff::civil::date(1970, 1, 1).into());
        assert_eq!(i128::from(time.0.as_micros()), since_epoch.as_micros());
    }
    if let Ok(period) = Period::try_from(text.to_owned()) {
        let ours = String::from(Period::from(period.length()));
        let read_back = Period::try_from(ours).unwrap().length();
        assert_eq!(read_back.as_millis(), period.length().as_millis());
        assert_eq!(String::from(period), text);
    }
    if let Ok(span) = from_value::<Span>(value.clone()) {
        assert_eq!(from_value::<Span>(json!(span)).unwrap(), span);
    }
    if let Ok(size) = from_value::<Size>(value) {
        assert_eq!(from_value::<Size>(json!(size)).unwrap(), size);
    }
});
