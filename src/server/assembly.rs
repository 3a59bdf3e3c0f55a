//! PLACEHOLDER body: the signature is final.
use crate::config::SharedSettings;
use crate::security::AddressGuard;
use crate::subscription::Engine;
use axum::Router;

/// The parts of a running daemon, put together.
pub struct Assembly {
    pub engine: Engine,
    /// The routes of `server.listen`, without any guard.
    pub public: Router,
    /// The routes of `internal.listen`, without any guard.
    pub internal: Router,
    pub callbacks: crate::transport::callback::CallbackClient,
    pub network: std::sync::Arc<dyn crate::network::interface::Network>,
}

/// Opens the store, starts the engine and the network, and gathers every route.
pub async fn assemble(
    _settings: &SharedSettings,
    _addresses: &AddressGuard,
) -> Result<Assembly, Box<dyn std::error::Error + Send + Sync>> {
    unimplemented!()
}
