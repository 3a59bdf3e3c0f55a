//! The shared store: a PostgreSQL schema, which also holds the nodes' leases and inboxes.
//!
//! A node uses it through a [`Session`], which lasts from joining until the first doubt about its
//! lease. Nothing is retried within one: a node starts afresh from what the database holds.

mod connection;
mod database;
mod import;
mod inbox;
mod lease;
mod read;
#[cfg(test)]
mod tests;
mod write;

use std::sync::Arc;

use arc_swap::ArcSwapOption;
use async_trait::async_trait;
use bytes::Bytes;
use tokio::sync::mpsc;

pub use database::{Database, Signal};
pub use import::Import;
pub use inbox::{Audience, InboxRow};
pub use lease::{Member, Roster, Session};

use super::{
    Batch, Committed, DeadLetterRow, DeadLetterSelection, Partition, Partitions, Row, Store,
    StoreError,
};
use crate::delivery::Item;

/// The part of a place below its partition.
const COUNTER: i64 = (1 << 56) - 1;

/// A key or a position as it is stored.
fn place(key: u64) -> i64 {
    key.rotate_right(8) as i64
}

fn key(place: i64) -> u64 {
    (place as u64).rotate_left(8)
}

fn places(keys: impl IntoIterator<Item = u64>) -> Vec<i64> {
    keys.into_iter().map(place).collect()
}

/// The lowest place of each partition.
fn first_places(partitions: Partitions) -> Vec<i64> {
    places(partitions.iter().map(|partition| partition.key(0)))
}

fn numbers(partitions: Partitions) -> Vec<i16> {
    let number = |partition: Partition| i16::from(partition.0);
    partitions.iter().map(number).collect()
}

/// The store as the engine sees it: that of the current session, and unusable between two.
#[derive(Default)]
pub struct PostgresStore(ArcSwapOption<Session>);

impl PostgresStore {
    pub fn begin(&self, session: Arc<Session>) {
        self.0.store(Some(session));
    }

    pub fn session(&self) -> Result<Arc<Session>, StoreError> {
        let live = self.0.load_full().filter(|session| !session.has_ended());
        live.ok_or_else(connection::no_lease)
    }
}

#[async_trait]
impl Store for PostgresStore {
    async fn load(
        &self,
        partitions: Partitions,
        sink: mpsc::Sender<Vec<Row>>,
    ) -> Result<(), StoreError> {
        self.session()?.load(partitions, sink).await
    }

    async fn page(&self, positions: Vec<u64>) -> Result<Vec<(u64, Option<Item>)>, StoreError> {
        self.session()?.page(positions).await
    }

    /// After a failure nobody knows whether the commit was made, so the session ends.
    async fn commit(&self, batch: Arc<Batch>) -> Result<Committed, StoreError> {
        let session = self.session()?;
        session.commit(&batch).await.inspect_err(|_| session.end())
    }

    async fn records(&self, namespace: &'static str) -> Result<Vec<(String, Bytes)>, StoreError> {
        self.session()?.records(namespace, "").await
    }

    async fn records_under(
        &self,
        namespace: &'static str,
        prefix: String,
    ) -> Result<Vec<(String, Bytes)>, StoreError> {
        self.session()?.records(namespace, &prefix).await
    }

    async fn record(
        &self,
        namespace: &'static str,
        key: String,
    ) -> Result<Option<Bytes>, StoreError> {
        self.session()?.record(namespace, &key).await
    }

    async fn dead_letters(
        &self,
        selection: DeadLetterSelection,
    ) -> Result<Vec<DeadLetterRow>, StoreError> {
        self.session()?.dead_letters(&selection).await
    }
}
