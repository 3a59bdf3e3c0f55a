//! What T8, CAPIF and the relay share, and the habits of real clients.

mod path;

pub use path::normalize_path;
