//! Which events were sent, and which have arrived.

use std::cell::RefCell;
use std::ops::Range;
use std::rc::Rc;
use std::time::{Duration, Instant};

use tokio::sync::Notify;

use super::report;
use crate::Result;

/// With no arrival for this long, what is missing counts as lost.
const PATIENCE: Duration = Duration::from_secs(60);

/// A prime, so that events visit every device once in each lap, in a scattered order.
const STRIDE: u64 = 2_654_435_761;

pub struct Tally {
    pub devices: Range<u64>,
    state: RefCell<State>,
    progress: Notify,
}

#[derive(Default)]
struct State {
    has_arrived: Vec<bool>,
    missing: u64,
    fault: Option<String>,
    lost_receiver: Option<String>,
    timing: Option<Timing>,
}

struct Timing {
    first: u64,
    start: Instant,
    interval: Duration,
    latencies: Vec<Duration>,
}

impl Tally {
    pub fn new(devices: Range<u64>) -> Rc<Self> {
        Rc::new(Self {
            devices,
            state: RefCell::default(),
            progress: Notify::new(),
        })
    }

    pub fn device_count(&self) -> u64 {
        self.devices.end - self.devices.start
    }

    pub fn device_of(&self, number: u64) -> u64 {
        self.devices.start + number * STRIDE % self.device_count()
    }

    pub fn sent(&self) -> u64 {
        self.state.borrow().has_arrived.len() as u64
    }

    /// The numbers of the next events.
    pub fn issue(&self, count: u64) -> Range<u64> {
        let (first, mut state) = (self.sent(), self.state.borrow_mut());
        state.has_arrived.resize((first + count) as usize, false);
        state.missing += count;
        first..first + count
    }

    /// Notes the reports in a message, which came to the receiver of one device or of all.
    pub fn receive(&self, message: &[u8], receiver: Option<u64>) {
        let state = &mut *self.state.borrow_mut();
        for number in report::numbers(message) {
            let is_for_it = receiver.is_none_or(|device| device == self.device_of(number));
            match state.has_arrived.get_mut(number as usize) {
                // At least once allows a repeat, which earns nothing.
                Some(true) if is_for_it => {}
                Some(has_arrived) if is_for_it => {
                    *has_arrived = true;
                    state.missing -= 1;
                    if let Some(timing) = &mut state.timing {
                        let due = timing.start + timing.interval * (number - timing.first) as u32;
                        timing.latencies.push(due.elapsed());
                    }
                }
                _ => state.fault = Some(format!("event {number} was not sent to this receiver")),
            }
        }
        self.progress.notify_waiters();
    }

    pub fn handle_lost_receiver(&self, reason: String) {
        self.state.borrow_mut().lost_receiver.get_or_insert(reason);
        self.progress.notify_waiters();
    }

    /// Waits until no more than `allowed` events are on their way.
    pub async fn at_most_missing(&self, allowed: u64) -> Result {
        loop {
            let missing = match &*self.state.borrow() {
                State {
                    fault: Some(fault), ..
                } => return Err(fault.as_str().into()),
                State {
                    lost_receiver: Some(reason),
                    missing: 1..,
                    ..
                } => return Err(format!("a receiver stopped: {reason}").into()),
                state => state.missing,
            };
            if missing <= allowed {
                return Ok(());
            }
            let progress = tokio::time::timeout(PATIENCE, self.progress.notified()).await;
            progress.map_err(|_| format!("{missing} of {} events never arrived", self.sent()))?;
        }
    }

    /// From now on, events are due at this pace, and their latencies count from when they are due.
    pub fn start_timing(&self, start: Instant, interval: Duration) {
        let first = self.sent();
        self.state.borrow_mut().timing = Some(Timing {
            first,
            start,
            interval,
            latencies: Vec::new(),
        });
    }

    pub fn finish_timing(&self) -> Vec<Duration> {
        let timing = self.state.borrow_mut().timing.take();
        timing.map_or(Vec::new(), |timing| timing.latencies)
    }
}
