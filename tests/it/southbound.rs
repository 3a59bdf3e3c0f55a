//! The daemon between T8 clients and a mock HSS and MME.

mod cleanup;
mod cluster;
mod mock;
mod peers;
mod reports;
mod requests;
mod wire;
