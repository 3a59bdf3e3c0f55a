//! Request bodies, read within their limits.

use std::time::Duration;

use axum::extract::{FromRequest, Request};
use bytes::{Bytes, BytesMut};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use http_body_util::BodyExt;
use hyper::body::Body as _;

use super::Problem;
use super::root::Site;
use crate::config::Size;
use crate::delivery::Message;

const IDEMPOTENCY_KEY: HeaderName = HeaderName::from_static("idempotency-key");

/// The whole body of a request.
pub struct Body(pub Bytes);

/// A body of any type and encoding, to be passed on as it came.
pub struct Verbatim {
    pub message: Message,
    pub idempotency_key: Option<HeaderValue>,
}

/// What a listener allows a body.
#[derive(Clone, Debug)]
pub struct BodyLimits {
    pub size: Size,
    /// The setting that `size` comes from.
    pub size_key: &'static str,
    pub time: Duration,
}

impl<S: Sync> FromRequest<S> for Body {
    type Rejection = Problem;

    async fn from_request(request: Request, _: &S) -> Result<Self, Problem> {
        let (parts, body) = request.into_parts();
        let limits = &Site::of(&parts.extensions)?.body;
        match tokio::time::timeout(limits.time, limits.read(body)).await {
            Ok(read) => read.map(Self),
            Err(_) => Err(Problem::new(
                StatusCode::REQUEST_TIMEOUT,
                format!(
                    "the body did not arrive within {:?} (limits.body_timeout)",
                    limits.time
                ),
            )),
        }
    }
}

impl<S: Sync> FromRequest<S> for Verbatim {
    type Rejection = Problem;

    async fn from_request(request: Request, state: &S) -> Result<Self, Problem> {
        let headers = request.headers();
        let content_type = match texts(headers, "Content-Type")?.as_slice() {
            [] => "application/octet-stream".into(),
            [first, ..] => first.to_string().into(),
        };
        let encodings = texts(headers, "Content-Encoding")?;
        let content_encoding = (!encodings.is_empty()).then(|| encodings.join(", "));
        let idempotency_key = headers.get(IDEMPOTENCY_KEY).cloned();
        if idempotency_key
            .as_ref()
            .is_some_and(|key| !key.to_str().is_ok_and(|key| !key.is_empty()))
        {
            return Err(Problem::invalid(
                "Idempotency-Key",
                "expected one or more visible ASCII characters",
            ));
        }
        let Body(body) = Body::from_request(request, state).await?;
        let message = Message {
            content_type,
            content_encoding,
            headers: Vec::new(),
            body,
        };
        Ok(Self {
            message,
            idempotency_key,
        })
    }
}

/// The values of a header that are not empty.
fn texts<'a>(headers: &'a HeaderMap, name: &str) -> Result<Vec<&'a str>, Problem> {
    let values = headers
        .get_all(name)
        .into_iter()
        .filter(|value| !value.is_empty());
    let texts: Result<_, _> = values.map(HeaderValue::to_str).collect();
    texts.map_err(|_| Problem::invalid(name, "expected visible ASCII characters"))
}

impl BodyLimits {
    /// Refuses a body of `length` bytes if that is too many.
    fn admit(&self, length: u64) -> Result<(), Problem> {
        if length <= self.size.0 {
            return Ok(());
        }
        let detail = format!("the body is larger than {} ({})", self.size, self.size_key);
        Err(Problem::new(StatusCode::PAYLOAD_TOO_LARGE, detail))
    }

    /// Memory follows the bytes that came, not the length that was announced. A body that comes
    /// in one piece is not copied.
    async fn read(&self, mut body: axum::body::Body) -> Result<Bytes, Problem> {
        self.admit(body.size_hint().lower())?;
        let mut gathered = BytesMut::new();
        while let Some(frame) = body.frame().await {
            let frame = frame.map_err(|error| {
                let detail = format!("the body could not be read: {error}");
                Problem::new(StatusCode::BAD_REQUEST, detail)
            })?;
            let Ok(piece) = frame.into_data() else {
                continue;
            };
            self.admit((gathered.len() + piece.len()) as u64)?;
            if gathered.is_empty() && body.is_end_stream() {
                return Ok(piece);
            }
            if gathered.capacity() - gathered.len() < piece.len() {
                // Growing in long strides spares copying a large body again and again.
                let stride = 7 * (gathered.len() + piece.len()) as u64;
                gathered.reserve(piece.len() + stride.min(body.size_hint().lower()) as usize);
            }
            gathered.extend_from_slice(&piece);
        }
        Ok(gathered.freeze())
    }
}
