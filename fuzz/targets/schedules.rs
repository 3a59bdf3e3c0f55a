//! A schedule agrees with a plain reading of its text, and skips no allowed second.
//!
//! The input is four bytes of time, then the entries, one to a line.

#![no_main]

use std::time::Duration;

use notifd_fuzz::delivery::Schedule;
use notifd_fuzz::time::Timestamp;

const SECOND: Duration = Duration::from_secs(1);

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Some((seconds, text)) = bytes.split_first_chunk() else {
        return;
    };
    let Ok(text) = str::from_utf8(text) else {
        return;
    };
    let entries: Vec<String> = text.lines().map(String::from).collect();
    let Ok(schedule) = Schedule::try_from(entries.clone()) else {
        return;
    };
    assert_eq!(Vec::from(schedule.clone()), entries);
    let now = Timestamp::default() + SECOND * u32::from_be_bytes(*seconds);
    let allowed = |time| entries.iter().any(|entry| entry_allows(entry, time));
    assert_eq!(schedule.allows(now), allowed(now));

    let opening = schedule.next_opening(now);
    assert_eq!(opening == now, allowed(now));
    let wait = opening.since(now);
    assert!(allowed(opening) || wait == SECOND * 32 * 86_400);
    for step in [1, 60, 3600, 86_400, wait.as_secs() as u32 / 2] {
        for time in [now + SECOND * step, opening - SECOND * step] {
            assert!(!(now..opening).contains(&time) || !allowed(time), "{time}");
        }
    }
});

fn entry_allows(entry: &str, time: Timestamp) -> bool {
    let time = jiff::tz::Offset::UTC.to_datetime(time.to_jiff());
    let values = [
        (time.second().into(), 0),
        (time.minute().into(), 0),
        (time.hour().into(), 0),
        (time.day().into(), 1),
        (time.month().into(), 1),
        (time.weekday().to_sunday_zero_offset().into(), 0),
        (time.year(), 0),
    ];
    let mut fields = entry.split_whitespace().zip(values);
    fields.all(|(field, (value, lowest))| field.split(',').any(|part| lists(part, lowest, value)))
}

/// Counts through the values that one part of a field stands for.
fn lists(part: &str, lowest: i16, value: i16) -> bool {
    let (span, step) = part.split_once('/').unwrap_or((part, "1"));
    let (first, last) = match span.split_once('-').unwrap_or((span, span)) {
        ("*", _) => (lowest, value),
        (first, last) => (first.parse().unwrap(), last.parse().unwrap()),
    };
    let mut values = (first..=last).step_by(step.parse().unwrap());
    values.any(|listed| listed == value)
}
