//! The `3GPP-WS-Notif-Seq` framing of notifications and acknowledgements (TS 29.122, 5.2.5.4).
//!
//! Each goes in one binary WebSocket message. Writing is exact; reading is kind: header names in
//! any case and order, bare line feeds, and no reason phrase are all accepted.

use std::io::Write;

pub use crate::delivery::SequenceForm;

/// The name in the first line of every frame.
pub const SEQUENCE_HEADER: &str = "3GPP-WS-Notif-Seq";

/// A frame from the server to the subscriber.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Notification<'a> {
    pub sequence: u32,
    pub content_type: &'a str,
    pub content_encoding: Option<&'a str>,
    pub body: &'a [u8],
}

/// A frame from the subscriber to the server. Its status means what it would mean in HTTP.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Acknowledgement {
    pub sequence: u32,
    pub status: u16,
}

/// Why a frame cannot be read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum FrameError {
    #[error("the frame has no 3GPP-WS-Notif-Seq line")]
    NoSequence,
    #[error("the sequence number cannot be read")]
    BadSequence,
    #[error("the frame has no status line such as \"204 No Content\"")]
    NoStatus,
    #[error("the headers cannot be read, or Content-Type is missing")]
    BadHeaders,
    #[error("Content-Length is missing or is not the length of the body")]
    BadLength,
}

impl<'a> Notification<'a> {
    /// The caller makes sure that the content type and encoding are valid header values.
    pub fn encode(&self, form: SequenceForm) -> Vec<u8> {
        let mut frame = Vec::with_capacity(self.body.len() + self.content_type.len() + 96);
        write_sequence(&mut frame, self.sequence, form);
        for (name, value) in [
            ("Content-Type: ", Some(self.content_type)),
            ("Content-Encoding: ", self.content_encoding),
        ] {
            if let Some(value) = value {
                frame.extend_from_slice(name.as_bytes());
                frame.extend_from_slice(value.as_bytes());
                frame.extend_from_slice(b"\r\n");
            }
        }
        append(
            &mut frame,
            format_args!("Content-Length: {}\r\n\r\n", self.body.len()),
        );
        frame.extend_from_slice(self.body);
        frame
    }

    pub fn decode(frame: &'a [u8], form: SequenceForm) -> Result<Self, FrameError> {
        let (sequence, rest) = read_sequence(frame, form).ok_or(FrameError::NoSequence)??;
        let mut headers = [httparse::EMPTY_HEADER; 16];
        let Ok(httparse::Status::Complete((length, headers))) =
            httparse::parse_headers(rest, &mut headers)
        else {
            return Err(FrameError::BadHeaders);
        };
        let header = |name: &str| {
            let found = headers
                .iter()
                .find(|header| header.name.eq_ignore_ascii_case(name))?;
            str::from_utf8(found.value).ok()
        };
        let body = &rest[length..];
        if header("Content-Length").and_then(|text| text.parse().ok()) != Some(body.len()) {
            return Err(FrameError::BadLength);
        }
        Ok(Self {
            sequence,
            content_type: header("Content-Type").ok_or(FrameError::BadHeaders)?,
            content_encoding: header("Content-Encoding"),
            body,
        })
    }
}

impl Acknowledgement {
    pub fn encode(&self, form: SequenceForm) -> Vec<u8> {
        let mut frame = Vec::with_capacity(64);
        write_sequence(&mut frame, self.sequence, form);
        let status = http::StatusCode::from_u16(self.status).ok();
        let reason = status
            .and_then(|status| status.canonical_reason())
            .unwrap_or("");
        append(&mut frame, format_args!("{} {reason}\r\n\r\n", self.status));
        frame
    }

    /// Finds the sequence line and the status line, in any order, before the first empty line.
    pub fn decode(frame: &[u8], form: SequenceForm) -> Result<Self, FrameError> {
        let (mut sequence, mut status) = (None, None);
        let mut rest = frame;
        while sequence.is_none() || status.is_none() {
            if let Some(found) = read_sequence(rest, form) {
                let (number, after) = found?;
                sequence = sequence.or(Some(number));
                rest = after;
                continue;
            }
            let (line, after) = split_line(rest);
            if line.is_empty() {
                break;
            }
            status = status.or_else(|| read_status(line));
            rest = after;
        }
        Ok(Self {
            sequence: sequence.ok_or(FrameError::NoSequence)?,
            status: status.ok_or(FrameError::NoStatus)?,
        })
    }
}

fn append(frame: &mut Vec<u8>, text: std::fmt::Arguments<'_>) {
    frame
        .write_fmt(text)
        .expect("a vector takes all that is written");
}

fn write_sequence(frame: &mut Vec<u8>, sequence: u32, form: SequenceForm) {
    frame.extend_from_slice(SEQUENCE_HEADER.as_bytes());
    frame.extend_from_slice(b": ");
    match form {
        SequenceForm::Binary => frame.extend_from_slice(&sequence.to_be_bytes()),
        SequenceForm::Decimal | SequenceForm::FourDigit => {
            append(frame, format_args!("{sequence:04}"))
        }
    }
    frame.extend_from_slice(b"\r\n");
}

/// The first line without its surrounding blanks, and what follows it.
fn split_line(bytes: &[u8]) -> (&[u8], &[u8]) {
    match bytes.iter().position(|byte| *byte == b'\n') {
        Some(end) => (bytes[..end].trim_ascii(), &bytes[end + 1..]),
        None => (bytes.trim_ascii(), &[]),
    }
}

/// `None` if `bytes` do not begin with the sequence line; else its number and what follows it.
fn read_sequence(bytes: &[u8], form: SequenceForm) -> Option<Result<(u32, &[u8]), FrameError>> {
    let (name, value) = bytes.split_at_checked(SEQUENCE_HEADER.len())?;
    if !name.eq_ignore_ascii_case(SEQUENCE_HEADER.as_bytes()) {
        return None;
    }
    let value = value.strip_prefix(b":")?;
    let number = match form {
        SequenceForm::Binary => read_binary(value),
        SequenceForm::Decimal | SequenceForm::FourDigit => read_decimal(value),
    };
    Some(number.ok_or(FrameError::BadSequence))
}

/// The four bytes may be blanks or line feeds themselves, so they are taken by position.
fn read_binary(value: &[u8]) -> Option<(u32, &[u8])> {
    let (number, rest) = value.strip_prefix(b" ")?.split_first_chunk()?;
    let (remainder, rest) = split_line(rest);
    remainder
        .is_empty()
        .then_some((u32::from_be_bytes(*number), rest))
}

fn read_decimal(value: &[u8]) -> Option<(u32, &[u8])> {
    let (digits, rest) = split_line(value);
    digits.first().filter(|first| first.is_ascii_digit())?;
    Some((str::from_utf8(digits).ok()?.parse().ok()?, rest))
}

/// Reads `204 No Content`, `204`, or the `HTTP/1.1 204 No Content` that some clients write.
fn read_status(line: &[u8]) -> Option<u16> {
    let mut words = line
        .split(u8::is_ascii_whitespace)
        .filter(|word| !word.is_empty());
    let code = words.find(|word| !word.starts_with(b"HTTP/"))?;
    let status = http::StatusCode::from_bytes(code).ok()?.as_u16();
    (status < 600).then_some(status)
}

#[cfg(test)]
mod tests {
    use super::*;

    const FORMS: [SequenceForm; 3] = [
        SequenceForm::Decimal,
        SequenceForm::FourDigit,
        SequenceForm::Binary,
    ];

    #[test]
    fn frames_are_written_as_the_standard_shows() {
        let notification = Notification {
            sequence: 7,
            content_type: "application/json",
            content_encoding: None,
            body: b"{}",
        };
        assert_eq!(
            notification.encode(SequenceForm::Decimal),
            b"3GPP-WS-Notif-Seq: 0007\r\nContent-Type: application/json\r\nContent-Length: 2\r\n\r\n{}"
        );
        let ack = Acknowledgement {
            sequence: 10,
            status: 204,
        };
        assert_eq!(
            ack.encode(SequenceForm::Decimal),
            b"3GPP-WS-Notif-Seq: 0010\r\n204 No Content\r\n\r\n"
        );
        assert_eq!(
            ack.encode(SequenceForm::Binary),
            b"3GPP-WS-Notif-Seq: \0\0\0\n\r\n204 No Content\r\n\r\n"
        );
    }

    #[test]
    fn acks_are_read_kindly() {
        for text in [
            "3gpp-ws-notif-seq:12\r\n200\r\n\r\n",
            "3GPP-WS-Notif-Seq: 0000000012 \n200 OK\n",
            "3GPP-WS-Notif-Seq: 0012\r\nHTTP/1.1 200 OK",
            "3GPP-WS-Notif-Seq: 0012\r\ncontent-length: 3\r\n200 OK\r\n\r\n500",
            "200 OK\r\nContent-Type: text/plain\r\n3GPP-WS-Notif-Seq: 0012\r\n\r\n",
        ] {
            let ack = Acknowledgement::decode(text.as_bytes(), SequenceForm::Decimal);
            assert_eq!(
                ack,
                Ok(Acknowledgement {
                    sequence: 12,
                    status: 200
                }),
                "{text:?}"
            );
        }
    }

    #[test]
    fn an_unreadable_ack_says_what_it_lacks() {
        for (text, error) in [
            ("", FrameError::NoSequence),
            ("204 No Content\r\n\r\n", FrameError::NoSequence),
            ("3GPP-WS-Notif-Seq: -1\r\n204\r\n", FrameError::BadSequence),
            (
                "3GPP-WS-Notif-Seq: 4294967296\r\n204\r\n",
                FrameError::BadSequence,
            ),
            ("3GPP-WS-Notif-Seq: 1\r\n\r\n204", FrameError::NoStatus),
            ("3GPP-WS-Notif-Seq: 1\r\n2040\r\n", FrameError::NoStatus),
        ] {
            assert_eq!(
                Acknowledgement::decode(text.as_bytes(), SequenceForm::Decimal),
                Err(error),
                "{text:?}"
            );
        }
    }

    #[test]
    fn any_frame_reads_back_and_no_damage_to_it_panics() {
        let mut random = fastrand::Rng::with_seed(1);
        for round in 0..3000 {
            let form = FORMS[round % 3];
            let body: Vec<u8> = (0..random.usize(..40)).map(|_| random.u8(..)).collect();
            let sequence = random.u32(..) >> random.u32(..32);
            let content_encoding = random.bool().then_some("gzip");
            let notification = Notification {
                sequence,
                content_type: "a/b; c=d",
                content_encoding,
                body: &body,
            };
            let ack = Acknowledgement {
                sequence,
                status: random.u16(100..600),
            };
            assert_eq!(
                Notification::decode(&notification.encode(form), form),
                Ok(notification)
            );
            assert_eq!(Acknowledgement::decode(&ack.encode(form), form), Ok(ack));

            let frame = notification.encode(form);
            let cut = &frame[..random.usize(..frame.len())];
            assert!(Notification::decode(cut, form).is_err());
            assert!(Acknowledgement::decode(cut, form).is_err());
        }
    }
}
