//! What a channel queues, and what it sends.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

/// One event as a channel queues it. Only the API that made it knows what the body means.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Item {
    /// Tells the API's kinds of body apart. It is stored, so a value never changes its meaning.
    pub kind: u8,
    /// Under a latest-only policy an item replaces the waiting ones of the same topic.
    pub topic: u64,
    pub body: Bytes,
}

impl Item {
    /// The kind of an item that holds a finished [`Message`]: it is sent as it is, and alone.
    pub const FINISHED: u8 = u8::MAX;

    pub fn new(kind: u8, body: impl Into<Bytes>) -> Self {
        Self {
            kind,
            topic: 0,
            body: body.into(),
        }
    }
}

/// A notification, ready for any transport.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Message {
    pub content_type: std::borrow::Cow<'static, str>,
    pub content_encoding: Option<String>,
    /// Further headers for a callback. A WebSocket frame has no place for them.
    pub headers: Vec<(String, String)>,
    pub body: Bytes,
}

/// All of a stored message but its body.
#[derive(Serialize, Deserialize)]
struct Head {
    content_type: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    content_encoding: Option<String>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    headers: Vec<(String, String)>,
}

impl Message {
    pub fn json(body: impl Into<Bytes>) -> Self {
        Self {
            content_type: "application/json".into(),
            content_encoding: None,
            headers: Vec::new(),
            body: body.into(),
        }
    }

    /// An item that is delivered as exactly this message: one line of JSON, then the body.
    pub fn to_item(&self) -> Item {
        let head = Head {
            content_type: self.content_type.to_string(),
            content_encoding: self.content_encoding.clone(),
            headers: self.headers.clone(),
        };
        let mut bytes = serde_json::to_vec(&head).expect("strings serialize");
        bytes.push(b'\n');
        bytes.extend_from_slice(&self.body);
        Item::new(Item::FINISHED, bytes)
    }

    /// The reverse of [`Self::to_item`]; `None` for any other item.
    pub fn from_item(item: &Item) -> Option<Self> {
        if item.kind != Item::FINISHED {
            return None;
        }
        let end = item.body.iter().position(|byte| *byte == b'\n')?;
        let head: Head = serde_json::from_slice(&item.body[..end]).ok()?;
        Some(Self {
            content_type: head.content_type.into(),
            content_encoding: head.content_encoding,
            headers: head.headers,
            body: item.body.slice(end + 1..),
        })
    }
}
