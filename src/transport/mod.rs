//! How notifications travel: by callback, by WebSocket, or as the answer to a long poll.

pub mod callback;
pub mod long_poll;
pub mod websocket;
