//! PLACEHOLDER body: the signature is final.
use crate::delivery::Message;
use crate::subscription::Engine;
use crate::web::Problem;

/// Answers one poll of a subscription's first channel: at once with what is queued, or when the
/// next item arrives, or with `empty` after `timeout`, on a newer poll, deletion or shutdown. The answer is a 200 with
/// the rendered body and `Notifd-Cursor`. `after` is the client's cursor, if it sent one.
/// An unknown subscription is a 404; a cursor that was never issued is a 400.
pub async fn answer(
    _engine: &Engine,
    _subscription: &str,
    _after: Option<u64>,
    _timeout: std::time::Duration,
    _empty: Message,
) -> Result<axum::response::Response, Problem> {
    unimplemented!()
}
