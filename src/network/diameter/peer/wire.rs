//! Whole messages over a byte stream.

use std::io;

use bytes::{Buf, BytesMut};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, ReadHalf, WriteHalf};

use crate::network::diameter::codec::{FramingError, Header, Message};

/// TCP, or TLS over it.
pub trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

#[derive(Debug, thiserror::Error)]
pub enum WireError {
    #[error("the peer closed the connection")]
    Closed,
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("{1}{hint}", hint = hint(.1))]
    Framing(Header, FramingError),
}

fn hint(error: &FramingError) -> &'static str {
    match error {
        FramingError::TooLong(_) => " for network.s6t.max_message_size",
        FramingError::Version(_) | FramingError::Length(_) => "",
    }
}

pub struct Wire {
    pub reader: Reader,
    pub writer: Writer,
}

impl Wire {
    pub fn new(stream: impl Stream + 'static, limit: usize) -> Self {
        let (reading, writing) = tokio::io::split(Box::new(stream) as Box<dyn Stream>);
        Self {
            reader: Reader {
                stream: reading,
                buffer: BytesMut::new(),
                limit,
            },
            writer: Writer {
                stream: writing,
                buffer: Vec::new(),
                flushed: true,
            },
        }
    }
}

pub struct Reader {
    stream: ReadHalf<Box<dyn Stream>>,
    buffer: BytesMut,
    limit: usize,
}

impl Reader {
    /// Loses nothing if it is cancelled.
    pub async fn next(&mut self) -> Result<Message, WireError> {
        loop {
            match Message::decode(&self.buffer, self.limit) {
                Ok(Some((message, length))) => {
                    self.buffer.advance(length);
                    return Ok(message);
                }
                Ok(None) => {}
                Err(error) => {
                    let header = Header::decode(&self.buffer).unwrap_or_default();
                    return Err(WireError::Framing(header, error));
                }
            }
            self.buffer.reserve(16 << 10);
            if self.stream.read_buf(&mut self.buffer).await? == 0 {
                return Err(WireError::Closed);
            }
        }
    }
}

pub struct Writer {
    stream: WriteHalf<Box<dyn Stream>>,
    buffer: Vec<u8>,
    flushed: bool,
}

impl Writer {
    /// Beyond this the connection takes on no more work until the peer has read some.
    const FULL: usize = 1 << 20;

    pub fn queue(&mut self, message: &Message) {
        match message.encode(&mut self.buffer) {
            Ok(()) => self.flushed = false,
            Err(error) => tracing::warn!(%error, "a Diameter message cannot be sent"),
        }
    }

    pub fn is_flushed(&self) -> bool {
        self.flushed
    }

    pub fn is_full(&self) -> bool {
        self.buffer.len() >= Self::FULL
    }

    /// Loses nothing if it is cancelled.
    pub async fn flush(&mut self) -> io::Result<()> {
        while !self.buffer.is_empty() {
            match self.stream.write(&self.buffer).await? {
                0 => return Err(io::ErrorKind::WriteZero.into()),
                written => drop(self.buffer.drain(..written)),
            }
        }
        self.stream.flush().await?;
        self.flushed = true;
        Ok(())
    }

    pub async fn send(&mut self, message: &Message) -> io::Result<()> {
        self.queue(message);
        self.flush().await
    }

    pub async fn close(&mut self) -> io::Result<()> {
        self.flush().await?;
        self.stream.shutdown().await
    }
}
