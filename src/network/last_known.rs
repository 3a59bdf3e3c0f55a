//! The latest report of each kind about each device.

#[derive(Clone)]
pub struct LastKnown {}
