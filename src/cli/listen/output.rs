//! Prints each notification once, as a line of JSON.

use std::hash::{BuildHasher, Hash, RandomState};
use std::num::{NonZeroU64, NonZeroUsize};
use std::time::{Duration, Instant};

use lru::LruCache;
use serde::Serialize;
use serde_json::value::RawValue;

use crate::admin::Content;
use crate::cli::{Failure, print};

/// Far more than a server has unacknowledged at one time.
const REMEMBERED: NonZeroUsize = NonZeroUsize::new(1 << 16).unwrap();

/// How a notification came, and what tells it from others.
#[derive(Serialize)]
#[serde(tag = "transport", rename_all = "snake_case")]
#[serde(rename_all_fields = "camelCase")]
pub enum Origin<'a> {
    Websocket {
        sequence: u32,
    },
    Callback {
        path: &'a str,
        #[serde(skip_serializing_if = "Option::is_none")]
        idempotency_key: Option<&'a str>,
    },
    LongPoll {
        cursor: u64,
    },
}

pub struct Arrival<'a> {
    pub origin: Origin<'a>,
    pub content_type: Option<&'a str>,
    pub content_encoding: Option<&'a str>,
    pub body: &'a [u8],
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Line<'a> {
    #[serde(flatten)]
    origin: &'a Origin<'a>,
    #[serde(skip_serializing_if = "Option::is_none")]
    content_type: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    content_encoding: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    body: Option<Box<RawValue>>,
    #[serde(flatten)]
    other: Option<Content>,
}

impl Arrival<'_> {
    /// The body as it came, if it is JSON. JSON has line breaks only between its tokens.
    fn json(&self) -> Option<Box<RawValue>> {
        let media_type = self.content_type?.split(';').next()?.trim();
        media_type
            .to_ascii_lowercase()
            .ends_with("json")
            .then_some(())?;
        let json: &RawValue = serde_json::from_slice(self.body).ok()?;
        RawValue::from_string(json.get().replace(['\r', '\n'], " ")).ok()
    }

    fn line(&self) -> serde_json::Result<String> {
        let body = self.json();
        serde_json::to_string(&Line {
            origin: &self.origin,
            content_type: self.content_type,
            content_encoding: self.content_encoding,
            other: body.is_none().then(|| self.body.into()),
            body,
        })
    }
}

/// What was seen lately.
struct Memory {
    seen: LruCache<u64, Instant>,
    hasher: RandomState,
    interval: Duration,
}

impl Memory {
    fn new(interval: Duration) -> Self {
        Self {
            seen: LruCache::new(REMEMBERED),
            hasher: RandomState::new(),
            interval,
        }
    }

    fn is_repeat(&mut self, identity: impl Hash, now: Instant) -> bool {
        let before = self.seen.put(self.hasher.hash_one(identity), now);
        before.is_some_and(|before| now - before < self.interval)
    }
}

pub struct Output {
    remaining: Option<u64>,
    memory: Memory,
}

impl Output {
    pub fn new(count: Option<NonZeroU64>, duplicate_interval: Duration) -> Self {
        Self {
            remaining: count.map(NonZeroU64::get),
            memory: Memory::new(duplicate_interval),
        }
    }

    /// Prints it, unless it is a duplicate.
    pub fn take(&mut self, arrival: &Arrival<'_>) -> Result<(), Failure> {
        let now = Instant::now();
        // The body counts too, so that a number which has wrapped around cannot hide a new one.
        let repeat = match arrival.origin {
            Origin::Websocket { sequence } => self.memory.is_repeat((sequence, arrival.body), now),
            Origin::Callback {
                path,
                idempotency_key: Some(key),
            } => self.memory.is_repeat((path, key), now),
            Origin::Callback { .. } | Origin::LongPoll { .. } => false,
        };
        if repeat {
            eprintln!("dropped a duplicate");
            return Ok(());
        }
        self.remaining = self.remaining.map(|count| count.saturating_sub(1));
        print(arrival.line()?)
    }

    pub fn is_complete(&self) -> bool {
        self.remaining == Some(0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_repeat_is_a_duplicate_only_within_the_interval() {
        let mut memory = Memory::new(Duration::from_secs(60));
        let start = Instant::now();
        let mut repeats =
            |key, seconds| memory.is_repeat(key, start + Duration::from_secs(seconds));
        assert!(!repeats(1, 0));
        assert!(!repeats(2, 1));
        assert!(repeats(1, 59));
        assert!(!repeats(2, 61));
    }

    #[test]
    fn any_body_fits_on_one_line() {
        for (content_type, body, shown) in [
            (
                "application/json",
                &b"{\"a\":\n1.10}"[..],
                r#""body":{"a": 1.10}"#,
            ),
            ("application/json", b"\"a\nb\"", r#""text":"\"a\nb\"""#),
            ("text/plain", b"12", r#""text":"12""#),
            ("application/json", b"\x1f\x8b", r#""base64":"H4s=""#),
        ] {
            let arrival = Arrival {
                origin: Origin::Websocket { sequence: 7 },
                content_type: Some(content_type),
                content_encoding: None,
                body,
            };
            let head = r#"{"transport":"websocket","sequence":7,"contentType""#;
            let expected = format!(r#"{head}:"{content_type}",{shown}}}"#);
            assert_eq!(arrival.line().unwrap(), expected);
        }
    }
}
