//! The operator's `[policy]` ranges, applied to a request (TS 29.122, 4.4.2.2.1 and 4.4.12.1).

use std::fmt::Display;

use http::StatusCode;

use crate::config::Span;
use crate::config::t8::{PolicyRanges, Range};
use crate::model::{DateTime, DurationSec};
use crate::time::Timestamp;
use crate::web::{InvalidParam, Problem};

/// Gathers every value that is out of range, so that a client mends them all at once.
pub struct RangeCheck<'a> {
    pub policy: &'a PolicyRanges,
    /// The expiry that the request sets. One that it merely repeats has drawn nearer through no
    /// fault of the client's, and is not judged again.
    new_expiry: Option<Span>,
    outside: Vec<InvalidParam>,
}

impl<'a> RangeCheck<'a> {
    pub fn new(policy: &'a PolicyRanges, new_expiry: Option<&DateTime>, now: Timestamp) -> Self {
        Self {
            policy,
            new_expiry: new_expiry.map(|time| Span(time.timestamp().since(now))),
            outside: Vec::new(),
        }
    }

    pub fn count(&mut self, param: &str, value: Option<u64>, range: Option<Range<u64>>) {
        self.check(param, value, range, |count| count, "");
    }

    pub fn duration(
        &mut self,
        param: &str,
        value: Option<DurationSec>,
        range: Option<Range<Span>>,
    ) {
        let value = value.map(|seconds| Span(seconds.into()));
        self.check(param, value, range, seconds, " seconds");
    }

    pub fn expiry(&mut self, param: &str, range: Option<Range<Span>>) {
        self.check(param, self.new_expiry, range, seconds, " seconds from now");
    }

    fn check<T: Copy + Ord, Shown: Display>(
        &mut self,
        param: &str,
        value: Option<T>,
        range: Option<Range<T>>,
        show: fn(T) -> Shown,
        unit: &str,
    ) {
        let Some(range) = range.filter(|range| value.is_some_and(|value| !range.contains(value)))
        else {
            return;
        };
        let min = range.min.map(|min| format!("at least {}", show(min)));
        let max = range.max.map(|max| format!("at most {}", show(max)));
        let bounds = Vec::from_iter(min.into_iter().chain(max)).join(" and ");
        let reason = format!("the operator's policy allows {bounds}{unit}");
        self.outside.push(InvalidParam::new(param, reason));
    }

    pub fn finish(self) -> Result<(), Problem> {
        if self.outside.is_empty() {
            return Ok(());
        }
        let problem = Problem::with_params(StatusCode::FORBIDDEN, self.outside);
        Err(problem.with_cause("PARAMETER_OUT_OF_RANGE"))
    }
}

fn seconds(span: Span) -> f64 {
    span.0.as_secs_f64()
}
