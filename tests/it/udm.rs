//! The 5G network, against a mock UDM.

mod mock;
mod peers;
mod reports;
mod requests;
