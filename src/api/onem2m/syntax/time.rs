//! Timestamps and durations as oneM2M writes them (TS-0004, 6.3.3).

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use jiff::SignedDuration;
use jiff::civil::{self, DateTime};
use serde::{Deserialize, Serialize};

use crate::time::Timestamp;

const EPOCH: DateTime = civil::datetime(1970, 1, 1, 0, 0, 0, 0);

/// `20141003T112032` or `20141003T112032,500000`, in UTC.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Time(pub Timestamp);

impl Time {
    fn parse(text: &str) -> Option<Self> {
        let (whole, fraction) = text.split_once(',').unwrap_or((text, "0"));
        let (date, time) = whole.split_once('T')?;
        let digits = |part: &str| part.bytes().all(|byte| byte.is_ascii_digit());
        let sized = date.len() == 8 && time.len() == 6 && (1..=6).contains(&fraction.len());
        if !sized || ![date, time, fraction].into_iter().all(digits) {
            return None;
        }
        let pair = |part: &str, at: usize| part[at..at + 2].parse().ok();
        let civil = DateTime::new(
            date[..4].parse().ok()?,
            pair(date, 4)?,
            pair(date, 6)?,
            pair(time, 0)?,
            pair(time, 2)?,
            pair(time, 4)?,
            format!("{fraction:0<9}").parse().ok()?,
        );
        // Civil arithmetic reaches the end of the year 9999, which clients write for "never".
        let micros = civil.ok()?.duration_since(EPOCH).as_micros();
        Some(Self(Timestamp::from_micros(micros.try_into().ok()?)))
    }
}

impl FromStr for Time {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        Self::parse(text)
            .ok_or("expected a UTC time such as 20301003T112032 or 20301003T112032,500000")
    }
}

impl TryFrom<String> for Time {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

impl fmt::Display for Time {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let civil = EPOCH.saturating_add(SignedDuration::from_micros(self.0.as_micros()));
        write!(formatter, "{}", civil.strftime("%Y%m%dT%H%M%S"))?;
        match civil.subsec_nanosecond() / 1000 {
            0 => Ok(()),
            micros => write!(formatter, ",{micros:06}"),
        }
    }
}

impl From<Time> for String {
    fn from(time: Time) -> Self {
        time.to_string()
    }
}

/// An ISO 8601 duration, such as `PT2S` or `P1DT2H`. It is shown as the client wrote it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Period {
    text: String,
    length: Duration,
}

impl Period {
    const SHORTEST: Duration = Duration::from_millis(1);
    const LONGEST: Duration = Duration::from_secs(36_525 * 86_400);

    pub fn length(&self) -> Duration {
        self.length
    }

    fn parse(text: &str) -> Option<Duration> {
        // Without the P, jiff would also take its own forms, such as "5s".
        let span: jiff::Span = text.starts_with('P').then_some(text)?.parse().ok()?;
        // Months and years have no fixed length; they count from a fixed date.
        let length = Duration::try_from(span.to_duration(EPOCH).ok()?).ok()?;
        (Self::SHORTEST..=Self::LONGEST)
            .contains(&length)
            .then_some(length)
    }
}

impl From<Duration> for Period {
    fn from(length: Duration) -> Self {
        let length = length.clamp(Self::SHORTEST, Self::LONGEST);
        let text = match length.subsec_millis() {
            0 => format!("PT{}S", length.as_secs()),
            millis => format!("PT{}.{millis:03}S", length.as_secs()),
        };
        Self { text, length }
    }
}

impl TryFrom<String> for Period {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let length = Self::parse(&text)
            .ok_or("expected an ISO 8601 duration from 1 ms to 100 years, such as PT2S")?;
        Ok(Self { text, length })
    }
}

impl From<Period> for String {
    fn from(period: Period) -> Self {
        period.text
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_is_read_in_the_basic_form_only() {
        let read = |text: &str| text.parse::<Time>().map(String::from).ok();
        assert_eq!(read("20141003T112032,5").unwrap(), "20141003T112032,500000");
        assert_eq!(read("99991231T235959").unwrap(), "99991231T235959");
        for wrong in [
            "20141003T112032Z",
            "2014-10-03T11:20:32",
            "20140230T000000",
            "20141003T112032,",
            "20141003T112032,1234567",
            "+0141003T112032",
            "201410é3T11203",
        ] {
            assert_eq!(read(wrong), None, "{wrong}");
        }
    }

    #[test]
    fn any_time_or_period_that_we_write_is_read_back() {
        let mut random = fastrand::Rng::with_seed(6);
        for _ in 0..2000 {
            let micros = random.i64(-62_167_219_200_000_000..253_402_300_800_000_000);
            let time = Time(Timestamp::from_micros(micros));
            assert_eq!(time.to_string().parse(), Ok(time));
            let period = Period::from(Duration::from_millis(random.u64(..1 << 42)));
            assert_eq!(period.text.clone().try_into(), Ok(period));
        }
    }

    #[test]
    fn a_period_is_positive_and_in_iso_form() {
        assert_eq!(Period::parse("P1DT2H"), Some(Duration::from_secs(93_600)));
        assert_eq!(Period::parse("PT0.25S"), Some(Duration::from_millis(250)));
        for wrong in ["5s", "PT0S", "-PT1S", "P", "P101Y", "60"] {
            assert_eq!(Period::parse(wrong), None, "{wrong}");
        }
    }
}
