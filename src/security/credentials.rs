//! The `Authorization` header, and the answer to a wrong one.

use std::fmt::Display;

use base64::prelude::{BASE64_STANDARD, Engine};
use http::header::{AUTHORIZATION, WWW_AUTHENTICATE};
use http::{HeaderMap, HeaderValue, StatusCode};

use crate::web::Problem;

pub enum Credential<'a> {
    Absent,
    Bearer(&'a str),
    /// The password; the user's name means nothing here.
    Basic(Vec<u8>),
    Unreadable,
}

impl<'a> Credential<'a> {
    pub fn of(headers: &'a HeaderMap) -> Self {
        let mut values = headers.get_all(AUTHORIZATION).iter();
        match (values.next(), values.next()) {
            (None, _) => Self::Absent,
            (Some(value), None) => Self::read(value).unwrap_or(Self::Unreadable),
            _ => Self::Unreadable,
        }
    }

    fn read(value: &'a HeaderValue) -> Option<Self> {
        let (scheme, rest) = value.to_str().ok()?.split_once(' ')?;
        if scheme.eq_ignore_ascii_case("bearer") {
            return Some(Self::Bearer(rest.trim()));
        }
        if !scheme.eq_ignore_ascii_case("basic") {
            return None;
        }
        let mut pair = BASE64_STANDARD.decode(rest.trim()).ok()?;
        let colon = pair.iter().position(|byte| *byte == b':')?;
        Some(Self::Basic(pair.split_off(colon + 1)))
    }
}

/// Tokens are looked up and compared by their SHA-256, so that timing tells nothing about them.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Fingerprint([u8; 32]);

impl Fingerprint {
    pub fn of(token: impl AsRef<[u8]>) -> Self {
        let digest = ring::digest::digest(&ring::digest::SHA256, token.as_ref());
        Self(digest.as_ref().try_into().expect("SHA-256 gives 32 bytes"))
    }
}

/// A request without a token gets a challenge without an error code (RFC 6750, 3.1).
pub fn missing(detail: impl Display) -> Problem {
    challenge(detail, r#"Bearer realm="notifd""#)
}

pub fn invalid(detail: impl Display) -> Problem {
    challenge(detail, r#"Bearer realm="notifd", error="invalid_token""#)
}

fn challenge(detail: impl Display, challenge: &'static str) -> Problem {
    Problem::new(StatusCode::UNAUTHORIZED, detail)
        .with_header(WWW_AUTHENTICATE, HeaderValue::from_static(challenge))
}

pub const NO_TOKEN: &str = "expected a header `Authorization: Bearer <token>`";
