//! The client's side of RFC 6455, for unfragmented messages under 64 KiB.

use std::io::Write;
use std::net::SocketAddr;

use super::http::Client;
use super::{Wire, split_once};
use crate::Result;

const FINAL: u8 = 0x80;
const MASKED: u8 = 0x80;
const TEXT: u8 = 1;
const BINARY: u8 = 2;
const PING: u8 = 9;
const PONG: u8 = 10;

pub struct Socket(Wire);

impl Socket {
    pub async fn open(address: SocketAddr, path: &str) -> Result<Self> {
        let mut client = Client::connect(address).await?;
        write!(
            client.wire.output,
            "GET {path} HTTP/1.1\r\nHost: {address}\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\
             Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n\r\n"
        )?;
        client.finish().await?;
        Ok(Self(client.wire))
    }

    /// Shows each message to `receive`, and acknowledges those that have a sequence line.
    pub async fn listen(self, mut receive: impl FnMut(&[u8])) -> Result {
        let mut wire = self.0;
        loop {
            while let Some((opcode, payload, length)) = frame(&wire.input[wire.used..]) {
                wire.used += length;
                match opcode {
                    TEXT | BINARY => {
                        receive(payload);
                        acknowledge(&mut wire.output, payload);
                    }
                    PING => write_frame(&mut wire.output, PONG, payload, b""),
                    _ => {
                        let reason = String::from_utf8_lossy(payload.get(2..).unwrap_or_default());
                        return Err(format!("the server closed a socket: {reason}").into());
                    }
                }
            }
            wire.exchange().await?;
        }
    }
}

fn acknowledge(output: &mut Vec<u8>, message: &[u8]) {
    if message.starts_with(b"3GPP-WS-Notif-Seq")
        && let Some((line, _)) = split_once(message, b'\r')
    {
        write_frame(output, BINARY, line, b"\r\n204 No Content\r\n\r\n");
    }
}

/// The opcode, the payload and the whole length of the first frame, once all of it is there.
fn frame(bytes: &[u8]) -> Option<(u8, &[u8], usize)> {
    let (head, length) = match *bytes {
        [_, 126, high, low, ..] => (4, usize::from(u16::from_be_bytes([high, low]))),
        [_, short @ 0..126, ..] => (2, usize::from(short)),
        _ => return None,
    };
    let payload = bytes.get(head..head + length)?;
    Some((bytes[0] & 0x0f, payload, head + length))
}

/// The mask is zero, which spares us the masking and the server nothing.
fn write_frame(output: &mut Vec<u8>, opcode: u8, start: &[u8], end: &[u8]) {
    let length = (start.len() + end.len()) as u8;
    output.extend_from_slice(&[FINAL | opcode, MASKED | length, 0, 0, 0, 0]);
    output.extend_from_slice(start);
    output.extend_from_slice(end);
}
