//! Opens callback connections. The address policy is applied here, to each address as it is
//! dialled, so that no name, redirect or changed DNS answer gets round it.

use std::io;
use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::future::BoxFuture;
use http::Uri;
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;
use tokio::sync::Semaphore;

use crate::config::SharedSettings;
use crate::security::AddressGuard;

/// Each lookup takes a blocking thread, even after its attempt has timed out, and the store needs
/// such threads too.
const LOOKUPS: usize = 256;

#[derive(Clone)]
pub(super) struct GuardedConnector {
    settings: SharedSettings,
    addresses: AddressGuard,
    lookups: Arc<Semaphore>,
}

impl GuardedConnector {
    pub fn new(settings: SharedSettings, addresses: AddressGuard) -> Self {
        Self {
            settings,
            addresses,
            lookups: Arc::new(Semaphore::new(LOOKUPS)),
        }
    }

    async fn resolve(&self, uri: &Uri) -> io::Result<Vec<SocketAddr>> {
        let host = uri
            .host()
            .unwrap_or_default()
            .trim_matches(['[', ']'])
            .to_owned();
        let port = uri
            .port_u16()
            .unwrap_or(if uri.scheme_str() == Some("https") {
                443
            } else {
                80
            });
        if let Ok(address) = host.parse::<IpAddr>() {
            return Ok(vec![SocketAddr::new(address, port)]);
        }
        let permit = Arc::clone(&self.lookups).acquire_owned().await;
        let lookup = tokio::task::spawn_blocking(move || {
            let _permit = permit;
            let found = (host.as_str(), port).to_socket_addrs();
            found
                .map(Vec::from_iter)
                .map_err(|error| io::Error::other(format!("cannot resolve {host}: {error}")))
        });
        lookup.await?
    }

    async fn connect(self, uri: Uri) -> io::Result<TokioIo<TcpStream>> {
        let mut failure = io::Error::other("the callback's host has no address");
        let mut allowed = self.resolve(&uri).await?;
        allowed.retain(|address| {
            self.addresses
                .check(*address)
                .map_err(|refusal| failure = io::Error::other(refusal.to_string()))
                .is_ok()
        });
        // Shared out, so that an address that swallows packets leaves time for the next.
        let patience =
            self.settings.load().delivery.callback.timeout.0 / allowed.len().clamp(1, 4) as u32;
        for address in allowed {
            match dial(address, patience).await {
                Ok(stream) => return Ok(TokioIo::new(stream)),
                Err(error) => {
                    failure = io::Error::other(format!("cannot connect to {address}: {error}"))
                }
            }
        }
        Err(failure)
    }
}

async fn dial(address: SocketAddr, patience: Duration) -> io::Result<TcpStream> {
    let stream = tokio::time::timeout(patience, TcpStream::connect(address)).await??;
    stream.set_nodelay(true)?;
    Ok(stream)
}

impl tower::Service<Uri> for GuardedConnector {
    type Response = TokioIo<TcpStream>;
    type Error = io::Error;
    type Future = BoxFuture<'static, io::Result<Self::Response>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, uri: Uri) -> Self::Future {
        Box::pin(self.clone().connect(uri))
    }
}
