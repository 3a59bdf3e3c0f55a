//! Channels and their policies: state machines that are told the time.

mod message;
mod policy;
mod schedule;

pub use message::{Item, Message};
pub use policy::{Batching, Keep, Policy, Rate, Timing};
pub use schedule::Schedule;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum SequenceForm {
    #[default]
    Decimal,
    FourDigit,
    Binary,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Preference {
    #[default]
    Callback,
    Websocket,
}

/// Why an accepted event was dropped without being delivered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Discard {
    Superseded,
    Schedule,
    Unreachable,
    Deleted,
}
impl Discard {
    pub const ALL: [Self; 4] = [
        Self::Superseded,
        Self::Schedule,
        Self::Unreachable,
        Self::Deleted,
    ];
    pub fn name(self) -> &'static str {
        unimplemented!()
    }
}

/// Why a notification became a dead letter.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Burial {
    Refused,
    Retention,
    Quota,
}
impl Burial {
    pub const ALL: [Self; 3] = [Self::Refused, Self::Retention, Self::Quota];
    pub fn name(self) -> &'static str {
        unimplemented!()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Transport {
    Callback,
    Websocket,
    LongPoll,
}
impl Transport {
    pub const ALL: [Self; 3] = [Self::Callback, Self::Websocket, Self::LongPoll];
    pub fn name(self) -> &'static str {
        unimplemented!()
    }
}
