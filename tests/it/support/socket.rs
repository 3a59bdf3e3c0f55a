//! A WebSocket subscriber. It reads and writes frames by itself, so that a fault in the daemon's
//! codec cannot hide behind the same fault here. It acknowledges only when told to.

use bytes::Bytes;
use futures_util::{SinkExt, StreamExt};
use serde_json::Value;
use tokio_tungstenite::WebSocketStream;
use tokio_tungstenite::tungstenite::client::IntoClientRequest;
use tokio_tungstenite::tungstenite::{Error, Message};

use super::{Client, Reply, Stream, parse_json, within};

const SEQUENCE_LINE: &[u8] = b"3GPP-WS-Notif-Seq: ";

/// A notification as TS 29.122, 5.2.5.4 frames it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Frame {
    pub sequence: u32,
    /// The number as it was written.
    pub sequence_bytes: Vec<u8>,
    pub headers: Vec<(String, String)>,
    pub body: Bytes,
}

impl Frame {
    /// Four or more digits are a decimal number; anything else must be four big-endian bytes.
    fn parse(frame: &Bytes) -> Option<Self> {
        let rest = frame.strip_prefix(SEQUENCE_LINE)?;
        let digits = rest.iter().take_while(|byte| byte.is_ascii_digit()).count();
        let (number, rest) = rest.split_at_checked(digits.max(4))?;
        let sequence = match digits {
            0..4 => u32::from_be_bytes(number.try_into().ok()?),
            _ => str::from_utf8(number).ok()?.parse().ok()?,
        };
        let rest = rest.strip_prefix(b"\r\n")?;
        let end = rest.windows(4).position(|bytes| bytes == b"\r\n\r\n")?;
        let mut headers = Vec::new();
        for line in str::from_utf8(&rest[..end]).ok()?.split("\r\n") {
            let (name, value) = line.split_once(": ")?;
            headers.push((name.into(), value.into()));
        }
        let parsed = Self {
            sequence,
            sequence_bytes: number.into(),
            headers,
            body: frame.slice_ref(&rest[end + 4..]),
        };
        let length = parsed.header("Content-Length")?.parse();
        (length == Ok(parsed.body.len())).then_some(parsed)
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        let mut headers = self.headers.iter();
        let (_, value) = headers.find(|(found, _)| found.eq_ignore_ascii_case(name))?;
        Some(value)
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        parse_json(&self.body)
    }
}

/// Dropping it cuts the connection without a close frame. Pings are answered only while it reads.
pub struct Socket(WebSocketStream<Box<dyn Stream>>);

impl Client {
    /// Opens a WebSocket with this client's headers and TLS, or gives the answer that refused it.
    pub async fn socket(&self, uri: &str) -> Result<Socket, Reply> {
        let mut request = uri.into_client_request().expect("a WebSocket URI");
        request.headers_mut().extend(self.headers.clone());
        let opening = async {
            let stream = self.connect(uri).await.expect("the daemon is reachable");
            tokio_tungstenite::client_async(request, stream).await
        };
        match within("the WebSocket handshake", opening).await {
            Ok((stream, _)) => Ok(Socket(stream)),
            Err(Error::Http(response)) => {
                let (head, body) = response.into_parts();
                Err(Reply {
                    status: head.status.as_u16(),
                    version: head.version,
                    headers: head.headers,
                    body: body.unwrap_or_default().into(),
                })
            }
            Err(error) => panic!("the WebSocket handshake failed: {error}"),
        }
    }
}

impl Socket {
    /// Opens a `ws` URI without credentials.
    pub async fn open(uri: &str) -> Self {
        let opened = Client::default().socket(uri).await;
        opened.unwrap_or_else(|reply| panic!("the WebSocket was refused: {reply:?}"))
    }

    /// The next message of any kind, pings included; `None` once the connection is gone.
    pub async fn next_message(&mut self) -> Option<Message> {
        within("a WebSocket message", self.0.next()).await?.ok()
    }

    /// The next notification, or the close code and reason. A cut connection gives code 1006.
    pub async fn next_or_close(&mut self) -> Result<Frame, (u16, String)> {
        let reading = async {
            loop {
                return match self.next_message().await {
                    Some(Message::Binary(bytes)) => Ok(Frame::parse(&bytes)
                        .unwrap_or_else(|| panic!("a malformed frame: {bytes:?}"))),
                    Some(Message::Close(Some(close))) => {
                        Err((close.code.into(), close.reason.to_string()))
                    }
                    Some(Message::Close(None)) => Err((1005, String::new())),
                    None => Err((1006, String::new())),
                    Some(Message::Ping(_) | Message::Pong(_)) => continue,
                    Some(other) => panic!("not a binary message: {other:?}"),
                };
            }
        };
        within("a notification frame", reading).await
    }

    /// The next notification, not acknowledged.
    pub async fn next(&mut self) -> Frame {
        let next = self.next_or_close().await;
        next.unwrap_or_else(|close| panic!("the socket was closed: {close:?}"))
    }

    /// The next notification, acknowledged with 204.
    pub async fn take(&mut self) -> Frame {
        let frame = self.next().await;
        self.ack(&frame).await;
        frame
    }

    pub async fn ack(&mut self, frame: &Frame) {
        self.answer(frame, "204 No Content").await;
    }

    /// Acknowledges with a status line such as `400 Bad Request`.
    pub async fn answer(&mut self, frame: &Frame, status: &str) {
        let rest = format!("\r\n{status}\r\n\r\n");
        let ack = [SEQUENCE_LINE, &frame.sequence_bytes, rest.as_bytes()].concat();
        self.send(ack).await;
    }

    /// Sends a `Vec<u8>` as a binary message, a `&str` as text, or any [`Message`].
    pub async fn send(&mut self, message: impl Into<Message>) {
        assert!(self.try_send(message).await, "the socket is closed");
    }

    /// False if the daemon has closed the socket.
    pub async fn try_send(&mut self, message: impl Into<Message>) -> bool {
        let sent = within("room in the socket", self.0.send(message.into())).await;
        sent.is_ok()
    }

    /// Passes over notifications until the daemon closes the socket; gives the code and reason.
    pub async fn closed(&mut self) -> (u16, String) {
        let reading = async {
            loop {
                if let Err(close) = self.next_or_close().await {
                    return close;
                }
            }
        };
        within("the socket to be closed", reading).await
    }

    /// Closes it in good order.
    pub async fn close(mut self) {
        self.send(Message::Close(None)).await;
        self.closed().await;
    }
}
