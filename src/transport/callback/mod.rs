//! PLACEHOLDER bodies: the signatures are final.
use crate::delivery::Message;

/// Checks that a URI can be called back: absolute, `http` or `https`, with a host. The error says why not.
pub fn parse_destination(_text: &str) -> Result<http::Uri, &'static str> {
    unimplemented!()
}

#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct CallbackError(String);

/// The one client for all callbacks: pooled, and bound by the address policy.
#[derive(Clone)]
pub struct CallbackClient {}

impl CallbackClient {
    /// One POST outside any channel, within `delivery.callback.timeout`, following 307 and 308.
    pub async fn post(
        &self,
        _destination: &str,
        _message: &Message,
    ) -> Result<http::Response<()>, CallbackError> {
        unimplemented!()
    }

    /// Takes up changed settings and certificates. On an error the old ones stay.
    pub fn reload(&self, _settings: &crate::config::Settings) -> Result<(), CallbackError> {
        unimplemented!()
    }
}
