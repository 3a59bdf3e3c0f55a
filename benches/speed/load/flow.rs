//! The two ways to send: as fast as the server takes events, or at a fixed pace whatever it does.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::try_join_all;
use tokio::sync::Semaphore;

use super::producers::Producer;
use super::tally::Tally;
use crate::Result;

/// Producers pause while this many events are on their way, so that a rate is one of delivery.
const WINDOW: u64 = 50_000;

/// Sends for a time, waits until all has arrived, and says how many events that was.
pub async fn flood(
    producers: &mut [impl Producer],
    tally: &Tally,
    batch: u64,
    time: Duration,
) -> Result<u64> {
    let (before, end) = (tally.sent(), Instant::now() + time);
    try_join_all(producers.iter_mut().map(async |producer| -> Result {
        while Instant::now() < end {
            producer.send(tally, tally.issue(batch)).await?;
            tally.at_most_missing(WINDOW.min(batch * 1000)).await?;
        }
        Ok(())
    }))
    .await?;
    tally.at_most_missing(0).await?;
    Ok(tally.sent() - before)
}

/// Sends a number of events, and does not wait for them to arrive.
pub async fn pour(
    producers: &mut [impl Producer],
    tally: &Tally,
    batch: u64,
    count: u64,
) -> Result {
    let end = tally.sent() + count;
    try_join_all(producers.iter_mut().map(async |producer| -> Result {
        while let left @ 1.. = end - tally.sent() {
            producer.send(tally, tally.issue(batch.min(left))).await?;
        }
        Ok(())
    }))
    .await?;
    Ok(())
}

/// Sends at a fixed rate, and gives each event's time from when it was due until it arrived. So a
/// server that holds up the producers is charged for the wait.
pub async fn pace(
    producers: &mut [impl Producer],
    tally: &Tally,
    batch: u64,
    per_second: u32,
    time: Duration,
) -> Result<Vec<Duration>> {
    let interval = Duration::from_secs(1) / per_second;
    let requests = time.div_duration_f64(interval) as u32 / batch as u32;
    let (start, end) = (Instant::now(), tally.sent() + u64::from(requests) * batch);
    tally.start_timing(start, interval);
    let due = Arc::new(Semaphore::new(0));
    let clock = Arc::clone(&due);
    // A thread, since tokio's timers round up to a millisecond.
    std::thread::spawn(move || {
        for request in 0..requests {
            let at = start + interval * request * batch as u32;
            std::thread::sleep(at.saturating_duration_since(Instant::now()));
            clock.add_permits(1);
        }
    });
    try_join_all(producers.iter_mut().map(async |producer| -> Result {
        while let Ok(permit) = due.acquire().await {
            permit.forget();
            let numbers = tally.issue(batch);
            if numbers.end == end {
                due.close();
            }
            producer.send(tally, numbers).await?;
        }
        Ok(())
    }))
    .await?;
    tally.at_most_missing(0).await?;
    Ok(tally.finish_timing())
}
