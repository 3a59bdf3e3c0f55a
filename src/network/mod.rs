//! Where subscriptions go and events come from.

pub mod builtin;
pub mod diameter;
pub mod event;
pub mod intake;
pub mod interface;
pub mod last_known;
pub mod remote;
pub mod udm;
