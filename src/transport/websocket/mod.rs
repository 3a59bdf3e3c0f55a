//! Delivery over a WebSocket (TS 29.122, 5.2.5.4).

pub mod frame;

/// The URI at which a subscription's socket is opened, under an `http` or `https` API root.
pub fn uri(api_root: &str, subscription: &str, secret: &str) -> String {
    let root = api_root.strip_prefix("http").unwrap_or(api_root);
    format!("ws{root}/websocket/v1/{subscription}/{secret}")
}
