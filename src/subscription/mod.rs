//! The engine: subscriptions, matching, counting and expiry. It drives the channels and commits
//! what they do. It knows no standard and no HTTP.

mod definition;
mod handle;
mod operation;
mod view;

pub use crate::store::DeadLetterSelection;
pub use definition::*;
pub use handle::*;
pub use operation::*;
pub use view::*;
