//! The NATS client protocol, and JetStream's requests on top of it.

use std::io::Write;
use std::net::SocketAddr;
use std::ops::ControlFlow;

use serde_json::Value;

use super::{Wire, number, split_once};
use crate::Result;

pub struct Connection {
    wire: Wire,
    inbox: String,
}

impl Connection {
    /// All that it receives comes to `inbox`.
    pub async fn open(address: SocketAddr, inbox: String) -> Result<Self> {
        let mut wire = Wire::connect(address).await?;
        write!(
            wire.output,
            "CONNECT {{\"verbose\":false,\"pedantic\":false}}\r\nSUB {inbox} 1\r\n"
        )?;
        wire.flush().await?;
        Ok(Self { wire, inbox })
    }

    /// Gathers a message whose answer will come to the inbox; `body` adds its `length` bytes.
    pub fn publish(&mut self, subject: &str, length: &str, body: impl FnOnce(&mut Vec<u8>)) {
        let output = &mut self.wire.output;
        for part in ["PUB ", subject, " ", &self.inbox, " ", length, "\r\n"] {
            output.extend_from_slice(part.as_bytes());
        }
        body(output);
        output.extend_from_slice(b"\r\n");
    }

    pub async fn request(&mut self, subject: &str, body: &str) -> Result<Value> {
        self.publish(subject, &body.len().to_string(), |output| {
            output.extend_from_slice(body.as_bytes())
        });
        let first = self.listen(|answer| ControlFlow::Break(serde_json::from_slice(answer)));
        let answer: Value = first.await??;
        match answer.get("error") {
            Some(error) => Err(format!("{subject}: {error}").into()),
            None => Ok(answer),
        }
    }

    /// Shows each message to `receive` until that breaks, and acknowledges those that ask for it.
    pub async fn listen<T>(
        &mut self,
        mut receive: impl FnMut(&[u8]) -> ControlFlow<T>,
    ) -> Result<T> {
        let wire = &mut self.wire;
        loop {
            while let Some((line, rest)) = split_once(&wire.input[wire.used..], b'\n') {
                if !line.starts_with(b"MSG ") {
                    wire.used += line.len() + 1;
                    if line.starts_with(b"PING") {
                        wire.output.extend_from_slice(b"PONG\r\n");
                    } else if line.starts_with(b"-ERR") {
                        return Err(String::from_utf8_lossy(line).into());
                    }
                    continue;
                }
                // MSG <subject> <subscription> [<reply to>] <length>
                let mut words = line.rsplit(|byte| *byte == b' ');
                let length = number(words.next().unwrap_or_default()) as usize;
                if rest.len() < length + 2 {
                    break;
                }
                wire.used += line.len() + length + 3;
                if let Some(reply) = words.next().filter(|word| word.starts_with(b"$JS.ACK")) {
                    for part in [b"PUB ", reply, b" 0\r\n\r\n"] {
                        wire.output.extend_from_slice(part);
                    }
                }
                if let ControlFlow::Break(result) = receive(&rest[..length]) {
                    return Ok(result);
                }
            }
            wire.exchange().await?;
        }
    }
}
