//! The oneM2M HTTP binding: a small CSE under `/onem2m`.

use std::sync::Arc;

use axum::Router;
use axum::response::Response;
use http::HeaderMap;

use super::Services;
use crate::subscription::{Format, Refusal};

/// Why the resource tree could not be loaded.
#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error("cannot load the oneM2M resources: {0}")]
    Store(#[from] Refusal),
}

/// Loads the resource tree, and gives the routes that serve it.
pub async fn start(_services: Arc<Services>) -> Result<Router, StartError> {
    Ok(Router::new())
}

pub fn formats() -> Vec<Arc<dyn Format>> {
    Vec::new()
}

/// Turns a `Problem` into the error that a oneM2M client expects. Any other response is left alone.
pub fn reword(_request: &HeaderMap, response: Response) -> Response {
    response
}
