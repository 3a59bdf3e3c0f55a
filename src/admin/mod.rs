//! What operators see and do, on the internal listener.

mod content;

pub use content::Content;
