//! A callback receiver that a test can steer, and one that is not there.

use std::collections::VecDeque;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::{Arc, Mutex};
use std::time::Instant;

use bytes::Bytes;
use http::{HeaderMap, Method, Version};
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::server::conn::auto;
use serde_json::Value;
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::{Notify, watch};
use tokio::task::{JoinHandle, JoinSet};
use tokio_rustls::TlsAcceptor;

use super::{Failure, Stream, parse_json, within};

/// A request that came to a [`Receiver`].
#[derive(Clone, Debug)]
pub struct Received {
    pub method: Method,
    /// With its query.
    pub path: String,
    pub version: Version,
    pub headers: HeaderMap,
    pub body: Bytes,
    /// The same for requests that shared a connection.
    pub peer: SocketAddr,
    pub at: Instant,
}

impl Received {
    pub fn header(&self, name: &str) -> Option<&str> {
        Some(self.headers.get(name)?.to_str().unwrap())
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        parse_json(&self.body)
    }
}

/// What a [`Receiver`] does with a request. A bare status converts into one.
#[derive(Clone, Debug, Default)]
pub struct Answer {
    /// `None` closes the connection without an answer.
    status: Option<u16>,
    headers: Vec<(String, String)>,
    body: Bytes,

    stalled: bool,
}

impl Answer {
    pub fn status(status: u16) -> Self {
        Self {
            status: Some(status),
            ..Self::default()
        }
    }

    pub fn hang_up() -> Self {
        Self::default()
    }

    pub fn header(mut self, name: &str, value: &str) -> Self {
        self.headers.push((name.into(), value.into()));
        self
    }

    pub fn body(mut self, content_type: &str, body: impl Into<Bytes>) -> Self {
        self.body = body.into();
        self.header("content-type", content_type)
    }

    /// Held back until the next [`Receiver::release`], which may never come.
    pub fn stalled(mut self) -> Self {
        self.stalled = true;
        self
    }
}

impl From<u16> for Answer {
    fn from(status: u16) -> Self {
        Self::status(status)
    }
}

struct Script {
    next: VecDeque<Answer>,
    otherwise: Box<dyn FnMut(&Received) -> Answer + Send>,
}

struct Shared {
    script: Mutex<Script>,
    inbox: Mutex<VecDeque<Received>>,
    arrival: Notify,
    release: watch::Sender<()>,
}

/// An HTTP/1.1 and HTTP/2 server on 127.0.0.1 that keeps each request, and answers 204 until told
/// otherwise. Dropping it closes its port and its connections.
pub struct Receiver {
    pub address: SocketAddr,
    scheme: &'static str,
    shared: Arc<Shared>,
    server: JoinHandle<()>,
}

impl Receiver {
    pub async fn start() -> Self {
        DeadCallback::hold().revive()
    }

    /// Serves `https`; see [`super::Authority::server_config`].
    pub async fn start_tls(config: rustls::ServerConfig) -> Self {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await.unwrap();
        Self::serve(listener, Some(Arc::new(config).into()))
    }

    fn serve(listener: TcpListener, tls: Option<TlsAcceptor>) -> Self {
        let shared = Arc::new(Shared {
            script: Mutex::new(Script {
                next: VecDeque::new(),
                otherwise: Box::new(|_| Answer::status(204)),
            }),
            inbox: Mutex::default(),
            arrival: Notify::new(),
            release: watch::Sender::new(()),
        });
        Self {
            address: listener.local_addr().unwrap(),
            scheme: if tls.is_some() { "https" } else { "http" },
            server: tokio::spawn(accept(listener, tls, Arc::clone(&shared))),
            shared,
        }
    }

    /// A callback URI that leads here.
    pub fn url(&self) -> String {
        self.url_at("/callback")
    }

    pub fn url_at(&self, path: &str) -> String {
        format!("{}://{}{path}", self.scheme, self.address)
    }

    /// How it answers from now on.
    pub fn answer(&self, answer: impl Into<Answer>) {
        let answer = answer.into();
        self.answer_with(move |_| answer.clone());
    }

    pub fn answer_with(&self, decide: impl FnMut(&Received) -> Answer + Send + 'static) {
        self.shared.script.lock().unwrap().otherwise = Box::new(decide);
    }

    /// Queues an answer for one request, ahead of the standing one.
    pub fn answer_once(&self, answer: impl Into<Answer>) {
        let mut script = self.shared.script.lock().unwrap();
        script.next.push_back(answer.into());
    }

    /// Lets go the stalled answers to all requests that have arrived.
    pub fn release(&self) {
        self.shared.release.send_replace(());
    }

    /// Waits for the next request, whatever it was answered.
    pub async fn next(&self) -> Received {
        let arriving = async {
            loop {
                let arrival = self.shared.arrival.notified();
                if let Some(received) = self.shared.inbox.lock().unwrap().pop_front() {
                    return received;
                }
                arrival.await;
            }
        };
        within("a callback", arriving).await
    }

    /// Takes the requests that have arrived and were not yet taken, without waiting.
    pub fn drain(&self) -> Vec<Received> {
        self.shared.inbox.lock().unwrap().drain(..).collect()
    }
}

impl Drop for Receiver {
    fn drop(&mut self) {
        self.server.abort();
    }
}

async fn accept(listener: TcpListener, tls: Option<TlsAcceptor>, shared: Arc<Shared>) {
    let mut connections = JoinSet::new();
    loop {
        let (stream, _) = listener.accept().await.unwrap();
        connections.spawn(converse(stream, tls.clone(), Arc::clone(&shared)));
    }
}

/// Its errors are the daemon's to report: tests break connections on purpose.
async fn converse(
    stream: TcpStream,
    tls: Option<TlsAcceptor>,
    shared: Arc<Shared>,
) -> Result<(), Failure> {
    stream.set_nodelay(true)?;
    let peer = stream.peer_addr()?;
    let stream: Box<dyn Stream> = match tls {
        Some(tls) => Box::new(tls.accept(stream).await?),
        None => Box::new(stream),
    };
    let service = service_fn(move |request| respond(request, peer, Arc::clone(&shared)));
    let server = auto::Builder::new(TokioExecutor::new());
    server.serve_connection(TokioIo::new(stream), service).await
}

async fn respond(
    request: http::Request<Incoming>,
    peer: SocketAddr,
    shared: Arc<Shared>,
) -> std::io::Result<http::Response<Full<Bytes>>> {
    let (head, body) = request.into_parts();
    let body = body.collect().await.map_err(std::io::Error::other)?;
    let received = Received {
        method: head.method,
        path: head.uri.path_and_query().unwrap().to_string(),
        version: head.version,
        headers: head.headers,
        body: body.to_bytes(),
        peer,
        at: Instant::now(),
    };
    // The answer is fixed before the test can see the request and change the script.
    let mut release = shared.release.subscribe();
    let answer = {
        let mut script = shared.script.lock().unwrap();
        let next = script.next.pop_front();
        next.unwrap_or_else(|| (script.otherwise)(&received))
    };
    shared.inbox.lock().unwrap().push_back(received);
    shared.arrival.notify_waiters();
    if answer.stalled {
        release.changed().await.unwrap();
    }

    let status = answer.status.ok_or(std::io::ErrorKind::ConnectionAborted)?;
    let mut response = http::Response::builder().status(status);
    for (name, value) in answer.headers {
        response = response.header(name, value);
    }
    Ok(response.body(Full::new(answer.body)).unwrap())
}

/// A port that refuses connections. It is bound, so no other test can come to listen on it.
pub struct DeadCallback(TcpSocket);

impl DeadCallback {
    pub fn hold() -> Self {
        let socket = TcpSocket::new_v4().unwrap();
        socket.bind((Ipv4Addr::LOCALHOST, 0).into()).unwrap();
        Self(socket)
    }

    pub fn address(&self) -> SocketAddr {
        self.0.local_addr().unwrap()
    }

    pub fn url(&self) -> String {
        format!("http://{}/callback", self.address())
    }

    /// Starts to receive at the same URL.
    pub fn revive(self) -> Receiver {
        Receiver::serve(self.0.listen(1024).unwrap(), None)
    }
}
