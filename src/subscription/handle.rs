//! PLACEHOLDER bodies: the signatures are final, the engine behind them lands shortly.
#![allow(unused_variables)]
use super::*;
use bytes::Bytes;
use std::sync::Arc;
use tokio::sync::broadcast;

/// The way in to the engine. Cheap to clone.
#[derive(Clone)]
pub struct Engine {}

impl Engine {
    /// An id for a new subscription.
    pub fn new_id(&self) -> String {
        crate::random::identifier()
    }
    /// Commits all of the operations or none. Once this returns `Ok`, they are on disk.
    /// Dropping the future does not undo a transaction that was already handed over.
    pub async fn apply(&self, operations: Vec<Operation>) -> Result<Applied, Refusal> {
        unimplemented!()
    }
    /// Also finds a subscription that has ended and is still draining.
    pub async fn get(&self, id: &str) -> Result<Option<Snapshot>, Refusal> {
        unimplemented!()
    }
    pub async fn list(&self, selection: Selection) -> Result<Vec<Snapshot>, Refusal> {
        unimplemented!()
    }
    pub async fn group(&self, name: &str) -> Result<Option<Arc<Group>>, Refusal> {
        unimplemented!()
    }
    /// Every record of a namespace, read from the store, in the order of their keys.
    pub async fn records(&self, namespace: &'static str) -> Result<Vec<(String, Bytes)>, Refusal> {
        unimplemented!()
    }
    /// A listener that lags, or was not running, misses notices: compare with `get` then.
    pub fn notices(&self) -> broadcast::Receiver<Notice> {
        unimplemented!()
    }
    /// Ends every back-off of the subscription. False if there is no such subscription.
    pub async fn retry_now(&self, id: &str) -> Result<bool, Refusal> {
        unimplemented!()
    }
    pub async fn statistics(&self) -> Result<Statistics, Refusal> {
        unimplemented!()
    }
    /// Oldest first.
    pub async fn dead_letters(
        &self,
        selection: DeadLetterSelection,
    ) -> Result<Vec<DeadLetter>, Refusal> {
        unimplemented!()
    }
    /// Queues the selected dead letters again and removes them, and says how many they were.
    /// One whose channel is gone goes by the route that it remembers.
    pub async fn replay(&self, selection: DeadLetterSelection) -> Result<u64, Refusal> {
        unimplemented!()
    }
    pub async fn purge(&self, selection: DeadLetterSelection) -> Result<u64, Refusal> {
        unimplemented!()
    }
    /// False while commits fail, and once the engine is stopping.
    pub fn is_ready(&self) -> bool {
        unimplemented!()
    }
    /// Starts no more attempts, waits until `deadline` at most for the answers to those under way,
    /// closes sockets and polls, commits, and stops. Requests are still served until it stops.
    pub async fn drain(&self, deadline: std::time::Duration) {
        unimplemented!()
    }
}
