//! The life of the daemon.

pub mod assembly;
