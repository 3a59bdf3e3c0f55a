//! Who may call, and whom we may call.

mod address;
mod caller;
pub mod tls;

pub use address::{AddressGuard, AddressRefusal};
pub use caller::Caller;
