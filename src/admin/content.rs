//! Any body, instant or URI as a value in JSON that a person reads.

use std::borrow::Cow;

use base64::Engine as _;
use base64::prelude::BASE64_STANDARD;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Serialize, Serializer};

use crate::time::Timestamp;

/// A body: `text` if it is UTF-8, else `base64`.
#[derive(Debug, PartialEq, Serialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Content {
    Text(String),
    Base64(String),
}

impl From<&[u8]> for Content {
    fn from(bytes: &[u8]) -> Self {
        match str::from_utf8(bytes) {
            Ok(text) => Self::Text(text.into()),
            Err(_) => Self::Base64(BASE64_STANDARD.encode(bytes)),
        }
    }
}

/// An instant in RFC 3339.
pub(super) struct Moment(pub Timestamp);

impl Serialize for Moment {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(&self.0)
    }
}

impl JsonSchema for Moment {
    fn inline_schema() -> bool {
        true
    }

    fn schema_name() -> Cow<'static, str> {
        "Moment".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({"type": "string", "format": "date-time"})
    }
}

/// The URI with its userinfo, query and fragment masked, since subscribers put credentials there.
pub(super) fn masked(uri: &str) -> String {
    let (uri, query) = match uri.split_once(['?', '#']) {
        Some((before, _)) => (before, "?***"),
        None => (uri, ""),
    };
    let start = uri.find("://").map_or(0, |scheme| scheme + "://".len());
    let (scheme, rest) = uri.split_at(start);
    let authority = rest.split('/').next().unwrap_or(rest);
    match authority.rfind('@') {
        Some(end) => format!("{scheme}***{}{query}", &rest[end..]),
        None => format!("{uri}{query}"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn credentials_in_a_uri_are_masked() {
        for (uri, shown) in [
            ("http://host:1/a/b", "http://host:1/a/b"),
            ("https://host/ue@example.com", "https://host/ue@example.com"),
            ("https://me:p@ss@host/a", "https://***@host/a"),
            ("https://host?key=a@b/c", "https://host?***"),
            ("https://me@[::1]/#key", "https://***@[::1]/?***"),
            ("me:secret@host", "***@host"),
        ] {
            assert_eq!(masked(uri), shown);
        }
    }
}
