//! What every create, update and delete passes through.

pub trait Network: Send + Sync {}
