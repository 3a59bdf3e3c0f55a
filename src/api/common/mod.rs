//! What the APIs share, and the habits of real clients.

pub mod features;
pub mod habits;
mod keeping;
mod owner;
mod path;
mod receiver;
mod turns;

pub use keeping::{get, post, put, stored};
pub use owner::{apply_client_policy, check_owner, find, link};
pub use path::normalize_path;
pub use receiver::{Receiver, Wiring};
pub use turns::{Turn, Turns};
