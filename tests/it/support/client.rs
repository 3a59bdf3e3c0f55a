//! An HTTP client that sends exactly what a test asks for, on a new connection each time.

use std::net::IpAddr;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::header::HOST;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Uri, Version};
use http_body_util::{BodyExt, Full};
use hyper::client::conn::{http1, http2};
use hyper_util::rt::{TokioExecutor, TokioIo};
use rustls::RootCertStore;
use serde_json::Value;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;

use super::tls::provider;
use super::{Authority, Issued, within};

pub type Failure = Box<dyn std::error::Error + Send + Sync>;

/// A connection, with or without TLS.
pub trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

/// Its methods take a path under its root, or a whole URL such as a `Location`.
#[derive(Clone, Default)]
pub struct Client {
    root: String,
    pub(super) headers: HeaderMap,
    roots: Option<Arc<RootCertStore>>,
    certificate: Option<Issued>,
    http2: bool,
}

impl Client {
    pub fn at(mut self, root: &str) -> Self {
        self.root = root.into();
        self
    }

    /// Sets a header on every request.
    pub fn header(mut self, name: &str, value: impl AsRef<[u8]>) -> Self {
        let name = HeaderName::try_from(name).unwrap();
        let value = HeaderValue::from_bytes(value.as_ref()).unwrap();
        self.headers.insert(name, value);
        self
    }

    pub fn bearer(self, token: &str) -> Self {
        self.header("authorization", format!("Bearer {token}"))
    }

    /// HTTP/2: by ALPN over TLS, and with prior knowledge otherwise.
    pub fn http2(mut self) -> Self {
        self.http2 = true;
        self
    }

    pub fn trusting(mut self, authority: &Authority) -> Self {
        self.roots = Some(authority.roots());
        self
    }

    pub fn presenting(mut self, certificate: &Issued) -> Self {
        self.certificate = Some(certificate.clone());
        self
    }

    pub fn url(&self, target: &str) -> String {
        if target.is_empty() || target.starts_with('/') {
            format!("{}{target}", self.root)
        } else {
            target.into()
        }
    }

    pub fn request(&self, method: &str, target: &str) -> Request {
        Request {
            client: self.clone(),
            method: method.parse().unwrap(),
            uri: self.url(target).parse().expect("the target is a URI"),
            body: Bytes::new(),
        }
    }

    pub fn get(&self, target: &str) -> Request {
        self.request("GET", target)
    }

    pub fn post(&self, target: &str) -> Request {
        self.request("POST", target)
    }

    pub fn put(&self, target: &str) -> Request {
        self.request("PUT", target)
    }

    pub fn patch(&self, target: &str) -> Request {
        self.request("PATCH", target)
    }

    pub fn delete(&self, target: &str) -> Request {
        self.request("DELETE", target)
    }

    /// Opens a connection to the host of `target`, for a test that writes its own bytes.
    pub async fn connect(&self, target: &str) -> Result<Box<dyn Stream>, Failure> {
        let uri: Uri = self.url(target).parse()?;
        let host = uri.host().ok_or("no host")?.trim_matches(['[', ']']);
        let loopback = host.parse().is_ok_and(|ip: IpAddr| ip.is_loopback());
        assert!(loopback || host == "localhost", "{uri} is not on loopback");
        let stream = TcpStream::connect((host, uri.port_u16().ok_or("no port")?)).await?;
        stream.set_nodelay(true)?;
        if !matches!(uri.scheme_str(), Some("https" | "wss")) {
            return Ok(Box::new(stream));
        }
        let roots = self.roots.clone().expect("the client trusts an authority");
        let builder = rustls::ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()?
            .with_root_certificates(roots);
        let mut config = match self.certificate.as_ref().map(Issued::der) {
            Some((chain, key)) => builder.with_client_auth_cert(chain, key)?,
            None => builder.with_no_client_auth(),
        };
        let protocol = if self.http2 { "h2" } else { "http/1.1" };
        config.alpn_protocols = vec![protocol.into()];
        let connector = tokio_rustls::TlsConnector::from(Arc::new(config));
        let name = host.to_owned().try_into()?;
        Ok(Box::new(connector.connect(name, stream).await?))
    }
}

/// Awaiting it sends it, and fails the test if no answer comes.
#[must_use]
pub struct Request {
    client: Client,
    method: Method,
    uri: Uri,
    body: Bytes,
}

impl Request {
    /// Sets a header, in place of any earlier value.
    pub fn header(mut self, name: &str, value: impl AsRef<[u8]>) -> Self {
        self.client = self.client.header(name, value);
        self
    }

    /// A body with no `Content-Type`, unless [`Self::header`] gives one.
    pub fn bytes(mut self, body: impl Into<Bytes>) -> Self {
        self.body = body.into();
        self
    }

    pub fn body(self, content_type: &str, body: impl Into<Bytes>) -> Self {
        self.header("content-type", content_type).bytes(body)
    }

    pub fn json(self, body: &Value) -> Self {
        self.body("application/json", body.to_string())
    }

    /// Sends it where the connection may fail, as to a daemon that is being killed.
    pub async fn attempt(self) -> Result<Reply, Failure> {
        let what = format!("the answer to {} {}", self.method, self.uri);
        within(&what, self.exchange()).await
    }

    async fn exchange(self) -> Result<Reply, Failure> {
        let stream = TokioIo::new(self.client.connect(&self.uri.to_string()).await?);
        let mut request = http::Request::new(Full::new(self.body));
        *request.method_mut() = self.method;
        *request.headers_mut() = self.client.headers;
        let response = if self.client.http2 {
            *request.uri_mut() = self.uri;
            let (mut sender, connection) = http2::handshake(TokioExecutor::new(), stream).await?;
            tokio::spawn(connection);
            sender.send_request(request).await?
        } else {
            let host = self.uri.authority().ok_or("no host")?.as_str().parse()?;
            request.headers_mut().entry(HOST).or_insert(host);
            *request.uri_mut() = self.uri.path_and_query().ok_or("no path")?.clone().into();
            let (mut sender, connection) = http1::handshake(stream).await?;
            tokio::spawn(connection);
            sender.send_request(request).await?
        };
        let (head, body) = response.into_parts();
        Ok(Reply {
            status: head.status.as_u16(),
            version: head.version,
            headers: head.headers,
            body: body.collect().await?.to_bytes(),
        })
    }
}

impl IntoFuture for Request {
    type Output = Reply;
    type IntoFuture = BoxFuture<'static, Reply>;

    fn into_future(self) -> Self::IntoFuture {
        let what = format!("{} {}", self.method, self.uri);
        Box::pin(async move {
            let reply = self.attempt().await;
            reply.unwrap_or_else(|failure| panic!("{what} failed: {failure:?}"))
        })
    }
}

#[derive(Clone, Debug)]
pub struct Reply {
    pub status: u16,
    pub version: Version,
    pub headers: HeaderMap,
    pub body: Bytes,
}

impl Reply {
    #[track_caller]
    pub fn expect(self, status: u16) -> Self {
        assert_eq!(self.status, status, "{}", self.text());
        self
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        Some(self.headers.get(name)?.to_str().unwrap())
    }

    #[track_caller]
    pub fn location(&self) -> String {
        self.header("location").expect("a Location header").into()
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        parse_json(&self.body)
    }

    /// Checks that it is a `ProblemDetails` with this status, and gives its `detail`.
    #[track_caller]
    pub fn problem(&self, status: u16) -> String {
        assert_eq!(self.status, status, "{}", self.text());
        let media_type = self.header("content-type");
        assert_eq!(media_type, Some("application/problem+json"));
        let problem = self.json();
        assert_eq!(problem["status"], status);
        problem["detail"].as_str().expect("a detail").into()
    }

    /// Checks that it is a 400 whose `invalidParams` name `param`.
    #[track_caller]
    pub fn invalid(&self, param: &str) {
        self.problem(400);
        let problem = self.json();
        let mut named = problem["invalidParams"].as_array().into_iter().flatten();
        let found = named.any(|invalid| invalid["param"] == param);
        assert!(found, "{param} is not named in {problem}");
    }
}

#[track_caller]
pub fn parse_json(body: impl AsRef<[u8]>) -> Value {
    let body = body.as_ref();
    match serde_json::from_slice(body) {
        Ok(value) => value,
        Err(error) => panic!("{error} in {:?}", String::from_utf8_lossy(body)),
    }
}
