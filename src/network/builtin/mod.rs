//! The network that needs no core: it takes every device, and knows the groups that an operator has
//! provisioned. Its events come through the intake.

mod groups;

pub use groups::{GroupMembers, GroupSize, routes};
