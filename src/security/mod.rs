//! Who may call, and whom we may call.

/// The callback address policy in force.
#[derive(Clone)]
pub struct AddressGuard {}
