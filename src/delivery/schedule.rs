//! The times at which a channel may send, in the seven-field form of oneM2M TS-0004, 7.3.8.

use std::time::Duration;

use jiff::civil::{Date, DateTime};
use jiff::tz::Offset;
use serde::{Deserialize, Serialize};

use crate::time::Timestamp;

const MAXIMUM_ENTRIES: usize = 64;
const MAXIMUM_ENTRY_LENGTH: usize = 512;

/// How far one search looks ahead. A caller that is still shut out then simply asks again.
const HORIZON: Duration = Duration::from_secs(32 * 86_400);

/// The name and bounds of each field, in the order they are written.
const FIELDS: [(&str, u16, u16); 7] = [
    ("second", 0, 59),
    ("minute", 0, 59),
    ("hour", 0, 23),
    ("day of month", 1, 31),
    ("month", 1, 12),
    ("weekday", 0, 6),
    ("year", 0, 9999),
];

/// Allows an instant if any one of its entries matches it, in UTC.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "Vec<String>", into = "Vec<String>")]
pub struct Schedule(Vec<Entry>);

#[derive(Clone, Debug, PartialEq, Eq)]
struct Entry {
    text: String,
    fields: [Field; 7],
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
struct Field(Vec<Range>);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Range {
    first: u16,
    last: u16,
    step: u16,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum ScheduleError {
    #[error(
        "a schedule has 1 to {MAXIMUM_ENTRIES} entries of at most {MAXIMUM_ENTRY_LENGTH} characters"
    )]
    Size,
    #[error("{0:?} does not have seven fields: second, minute, hour, day, month, weekday, year")]
    FieldCount(String),
    #[error(
        "{text:?} is no {name}: expected *, n, a-b, a-b/step, */step or a list of them, from {lowest} to {highest}, with a no greater than b"
    )]
    Field {
        text: String,
        name: &'static str,
        lowest: u16,
        highest: u16,
    },
}

impl TryFrom<Vec<String>> for Schedule {
    type Error = ScheduleError;

    fn try_from(entries: Vec<String>) -> Result<Self, ScheduleError> {
        let too_long = entries
            .iter()
            .any(|entry| entry.len() > MAXIMUM_ENTRY_LENGTH);
        if too_long || !(1..=MAXIMUM_ENTRIES).contains(&entries.len()) {
            return Err(ScheduleError::Size);
        }
        entries
            .into_iter()
            .map(Entry::parse)
            .collect::<Result<_, _>>()
            .map(Self)
    }
}

impl From<Schedule> for Vec<String> {
    fn from(schedule: Schedule) -> Self {
        schedule.0.into_iter().map(|entry| entry.text).collect()
    }
}

impl Schedule {
    pub fn allows(&self, now: Timestamp) -> bool {
        let time = civil(now);
        self.0.iter().any(|entry| {
            entry.allows_day(time.date())
                && [time.second(), time.minute(), time.hour()]
                    .iter()
                    .zip(&entry.fields)
                    .all(|(value, field)| field.matches(*value))
        })
    }

    /// The next time worth asking [`Self::allows`] again: nothing before it is allowed.
    pub fn next_opening(&self, now: Timestamp) -> Timestamp {
        let openings = self.0.iter().filter_map(|entry| entry.next_opening(now));
        openings.min().unwrap_or(now + HORIZON).max(now)
    }
}

fn civil(instant: Timestamp) -> DateTime {
    Offset::UTC.to_datetime(instant.to_jiff())
}

impl Entry {
    fn parse(text: String) -> Result<Self, ScheduleError> {
        let words: Vec<&str> = text.split_whitespace().collect();
        if words.len() != FIELDS.len() {
            return Err(ScheduleError::FieldCount(text));
        }
        let mut fields: [Field; 7] = Default::default();
        for ((field, word), (name, lowest, highest)) in fields.iter_mut().zip(words).zip(FIELDS) {
            let ranges = word
                .split(',')
                .map(|part| Range::parse(part, lowest, highest));
            field.0 = ranges
                .collect::<Option<_>>()
                .ok_or_else(|| ScheduleError::Field {
                    text: word.to_owned(),
                    name,
                    lowest,
                    highest,
                })?;
        }
        Ok(Self { text, fields })
    }

    fn allows_day(&self, date: Date) -> bool {
        let [_, _, _, day, month, weekday, year] = &self.fields;
        day.matches(date.day())
            && month.matches(date.month())
            && weekday.matches(date.weekday().to_sunday_zero_offset())
            && year.matches(date.year())
    }

    fn next_opening(&self, now: Timestamp) -> Option<Timestamp> {
        let (start, end) = (civil(now), civil(now + HORIZON));
        let mut from = (start.hour(), start.minute(), start.second());
        let mut date = start.date();
        while date <= end.date() {
            if self.allows_day(date)
                && let Some((hour, minute, second)) = self.first_time_from(from)
            {
                let opening = Offset::UTC.to_timestamp(date.at(hour, minute, second, 0));
                return opening.ok().map(Timestamp::from);
            }
            from = (0, 0, 0);
            date = date.tomorrow().ok()?;
        }
        None
    }

    fn first_time_from(&self, from: (i8, i8, i8)) -> Option<(i8, i8, i8)> {
        let [seconds, minutes, hours, ..] = &self.fields;
        (from.0..24)
            .filter(|hour| hours.matches(*hour))
            .flat_map(|hour| (0..60).map(move |minute| (hour, minute)))
            .filter(|time| *time >= (from.0, from.1) && minutes.matches(time.1))
            .flat_map(|(hour, minute)| (0..60).map(move |second| (hour, minute, second)))
            .find(|time| *time >= from && seconds.matches(time.2))
    }
}

impl Field {
    fn matches(&self, value: impl TryInto<u16>) -> bool {
        value.try_into().is_ok_and(|value| {
            self.0.iter().any(|range| {
                (range.first..=range.last).contains(&value)
                    && (value - range.first).is_multiple_of(range.step)
            })
        })
    }
}

impl Range {
    fn parse(text: &str, lowest: u16, highest: u16) -> Option<Self> {
        let (span, step) = match text.split_once('/') {
            Some((span, step)) => (span, Some(step.parse().ok().filter(|step| *step > 0)?)),
            None => (text, None),
        };
        let (first, last) = match span.split_once('-') {
            _ if span == "*" => (lowest, highest),
            Some((first, last)) => (first.parse().ok()?, last.parse().ok()?),
            None if step.is_none() => (span.parse().ok()?, span.parse().ok()?),
            None => return None,
        };
        let step = step.unwrap_or(1);
        (lowest <= first && first <= last && last <= highest).then_some(Self { first, last, step })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn schedule(entry: &str) -> Result<Schedule, ScheduleError> {
        vec![entry.to_owned()].try_into()
    }

    fn at(text: &str) -> Timestamp {
        text.parse::<jiff::Timestamp>().unwrap().into()
    }

    #[test]
    fn the_next_opening_is_the_first_allowed_second() {
        // 2030-01-01 is a Tuesday.
        let now = at("2030-01-01T10:20:30.5Z");
        for (entry, expected) in [
            ("* * 8-20 * * * *", "2030-01-01T10:20:30.5Z"),
            ("*/20 * * * * * *", "2030-01-01T10:20:40Z"),
            ("5 10,15 * * * * *", "2030-01-01T11:10:05Z"),
            ("* * 1-9/4 * * * *", "2030-01-02T01:00:00Z"),
            ("* * * * * 0 *", "2030-01-06T00:00:00Z"),
        ] {
            let schedule = schedule(entry).unwrap();
            assert_eq!(schedule.next_opening(now), at(expected), "{entry}");
            assert!(schedule.allows(at(expected)), "{entry}");
            assert_eq!(schedule.allows(now), at(expected) == now, "{entry}");
        }
    }

    #[test]
    fn a_schedule_that_never_opens_is_asked_again_later() {
        let now = at("2030-01-01T00:00:00Z");
        assert_eq!(
            schedule("* * * 31 2 * *").unwrap().next_opening(now),
            now + HORIZON
        );
    }

    #[test]
    fn a_wrong_field_is_named() {
        for (entry, named) in [
            ("60 * * * * * *", "second"),
            ("* */0 * * * * *", "minute"),
            ("* * 9-8 * * * *", "hour"),
            ("* * * 0 * * *", "day of month"),
            ("* * * * *", "seven fields"),
        ] {
            assert!(
                schedule(entry).unwrap_err().to_string().contains(named),
                "{entry}"
            );
        }
    }
}
