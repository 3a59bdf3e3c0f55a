//! What the tests share: the real binary, and the peers that talk to it.
//!
//! ```ignore
//! let daemon = Daemon::start("delivery.callback.timeout = '1s'").await;
//! let receiver = Receiver::start().await;
//! let created = daemon.subscribe("af1", json!({"notificationDestination": receiver.url()})).await;
//! daemon.emit(&location_event(UE, "cell-1")).await;
//! assert_eq!(receiver.next().await.json()["subscription"], created["self"]);
//! ```
//!
//! Whatever waits does so for [`PATIENCE`], and then fails the test with what it waited for.

mod client;
mod daemon;
mod program;
mod receiver;
mod samples;
mod socket;
mod tls;
mod wait;

pub use client::*;
pub use daemon::*;
pub use program::*;
pub use receiver::*;
pub use samples::*;
pub use socket::*;
pub use tls::*;
pub use wait::*;
