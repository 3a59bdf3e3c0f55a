//! What T8, CAPIF and the relay share, and the habits of real clients.

pub mod features;
pub mod habits;
mod owner;
mod path;
mod receiver;

pub use owner::{apply_client_policy, check_owner, find, link};
pub use path::normalize_path;
pub use receiver::{Receiver, Wiring};
