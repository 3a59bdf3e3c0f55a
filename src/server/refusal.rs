//! Makes refusals alike, whoever made them.

use std::time::Duration;

use axum::response::{IntoResponse, Response};
use http::StatusCode;
use http::header::{ALLOW, CONTENT_LENGTH, CONTENT_TYPE, EXPECT};
use http::request::Parts;
use http_body_util::BodyExt;
use hyper::body::{Body, Incoming};

use crate::web::Problem;

const SMALL_BODY: u64 = 64 * 1024;
const SKIP_TIME: Duration = Duration::from_millis(250);

/// Reads past the small body of a refused request, so that its connection can serve the next one.
/// False if it is left unread.
pub async fn skip_body(head: &Parts, mut body: Incoming) -> bool {
    let is_small = body
        .size_hint()
        .upper()
        .is_some_and(|size| size <= SMALL_BODY);
    let skip = async { while let Some(Ok(_)) = body.frame().await {} };
    // Reading would invite a client that asked first to send it.
    is_small
        && !head.headers.contains_key(EXPECT)
        && tokio::time::timeout(SKIP_TIME, skip).await.is_ok()
}

/// Turns a refusal of the router or of one of its extractors into a `Problem`. They are known by
/// being bare: a 4xx with no body or plain text, and no header of an API's own.
pub async fn as_problem(response: Response) -> Response {
    let is_bare = response.headers().iter().all(|(name, value)| {
        [ALLOW, CONTENT_LENGTH].contains(name)
            || (name == CONTENT_TYPE && value.as_bytes().starts_with(b"text/plain"))
    });
    if !is_bare || !response.status().is_client_error() {
        return response;
    }
    let (head, body) = response.into_parts();
    let text = axum::body::to_bytes(body, SMALL_BODY as usize)
        .await
        .unwrap_or_default();
    let allowed = head.headers.get(ALLOW);
    let detail = match (head.status, allowed) {
        _ if !text.is_empty() => String::from_utf8_lossy(&text).into_owned(),
        (StatusCode::NOT_FOUND, _) => "there is no resource at this path".into(),
        (_, Some(methods)) => {
            format!(
                "this resource takes only {}",
                String::from_utf8_lossy(methods.as_bytes())
            )
        }
        (status, None) => status.to_string(),
    };
    let problem = Problem::new(head.status, detail);
    match allowed {
        Some(methods) => problem.with_header(ALLOW, methods.clone()),
        None => problem,
    }
    .into_response()
}
