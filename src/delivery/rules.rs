//! The operator's time-outs and bounds, as the channels use them.

use std::time::Duration;

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug)]
pub struct Rules {
    pub prefer: Preference,
    pub retention: Duration,
    pub max_batch_bytes: u64,
    pub priority_threshold: u8,
    pub retry_schedule: Vec<Duration>,
    pub max_retry_after: Duration,
    pub max_in_flight: usize,
    pub ack_timeout: Duration,
    pub max_retransmissions: u32,
    pub window: usize,
    pub duplicate_interval: Duration,
    pub reconnect_grace: Duration,
}

/// Which route a channel uses while both its callback and its socket work.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Preference {
    #[default]
    Callback,
    Websocket,
}

impl Rules {
    /// The wait after `failures` failures in a row. `jitter`, from 0 to 1, moves it by up to a tenth
    /// either way, so that channels which failed together do not retry together.
    pub(super) fn retry_delay(
        &self,
        failures: u32,
        asked: Option<Duration>,
        jitter: f64,
    ) -> Duration {
        let steps = &self.retry_schedule;
        let step = steps
            .get(failures.saturating_sub(1) as usize)
            .or(steps.last());
        let delay = step
            .copied()
            .unwrap_or_default()
            .mul_f64(0.9 + 0.2 * jitter);
        delay.max(asked.unwrap_or_default().min(self.max_retry_after))
    }

    #[cfg(test)]
    pub fn example() -> Self {
        let seconds = Duration::from_secs;
        Self {
            prefer: Preference::Callback,
            retention: seconds(3600),
            max_batch_bytes: 1000,
            priority_threshold: 7,
            retry_schedule: vec![seconds(1), seconds(5), seconds(30)],
            max_retry_after: seconds(100),
            max_in_flight: 1,
            ack_timeout: seconds(5),
            max_retransmissions: 2,
            window: 4,
            duplicate_interval: seconds(60),
            reconnect_grace: seconds(10),
        }
    }
}

/// Whether a status says that this one notification will never be taken, however often it is sent.
pub(super) fn is_refusal(status: u16) -> bool {
    matches!(status, 400 | 413 | 415 | 422)
}

pub(super) fn is_success(status: u16) -> bool {
    (200..300).contains(&status)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_delay_follows_the_schedule_then_the_receiver_within_its_bound() {
        let delay = |failures, asked: Option<u64>, jitter| {
            let delay =
                Rules::example().retry_delay(failures, asked.map(Duration::from_secs), jitter);
            (delay.as_secs_f64() * 1000.0).round() as u64
        };
        assert_eq!(
            [1, 2, 3, 4, 900].map(|n| delay(n, None, 0.5)),
            [1000, 5000, 30_000, 30_000, 30_000]
        );
        assert_eq!([delay(1, None, 0.0), delay(1, None, 1.0)], [900, 1100]);
        assert_eq!(delay(1, Some(20), 0.5), 20_000);
        assert_eq!(delay(3, Some(2), 0.5), 30_000);
        assert_eq!(delay(1, Some(u64::MAX), 0.5), 100_000);
    }
}
