//! The network that notifd itself stands in for: provisioned groups, and events from the intake.
