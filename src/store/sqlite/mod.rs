//! The embedded store: one SQLite file in WAL mode, synced at every commit.

mod file;
mod read;
#[cfg(test)]
mod tests;
mod write;

use std::path::Path;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use rusqlite::Connection;
use tokio::sync::{Mutex, mpsc};

pub use file::backup;

use super::{
    Batch, Committed, DeadLetterRow, DeadLetterSelection, Partitions, Row, Store, StoreError,
};
use crate::delivery::Item;

pub struct SqliteStore {
    /// Reads bodies for channels, which must not wait behind a long listing.
    pager: Arc<Mutex<Connection>>,
    reader: Arc<Mutex<Connection>>,
    /// Closed after the readers, so that it folds the log into the file.
    writer: Arc<Mutex<write::Writer>>,
    _lock: std::fs::File,
}

impl SqliteStore {
    /// Opens the store, making it if there is none, and keeps every other daemon out of it.
    pub fn open(path: &Path) -> Result<Self, StoreError> {
        let lock = file::lock(path)?;
        let writer = write::Writer::new(file::open_for_writing(path)?)?;
        Ok(Self {
            pager: Arc::new(Mutex::new(file::open_for_reading(path)?)),
            reader: Arc::new(Mutex::new(file::open_for_reading(path)?)),
            writer: Arc::new(Mutex::new(writer)),
            _lock: lock,
        })
    }

    /// Those that have records.
    pub async fn namespaces(&self) -> Result<Vec<String>, StoreError> {
        blocking(&self.reader, |connection| {
            let mut statement = connection.prepare("SELECT DISTINCT namespace FROM records")?;
            statement.query_map([], |row| row.get(0))?.collect()
        })
        .await
    }
}

impl From<rusqlite::Error> for StoreError {
    fn from(error: rusqlite::Error) -> Self {
        Self::Failed(error.to_string())
    }
}

/// Runs `work` off the async threads. Callers queue on the mutex, so each connection takes one
/// thread at most.
async fn blocking<C: Send + 'static, T: Send + 'static>(
    connection: &Arc<Mutex<C>>,
    work: impl FnOnce(&mut C) -> rusqlite::Result<T> + Send + 'static,
) -> Result<T, StoreError> {
    let mut connection = Arc::clone(connection).lock_owned().await;
    let task = tokio::task::spawn_blocking(move || work(&mut connection));
    Ok(task
        .await
        .map_err(|error| StoreError::Failed(error.to_string()))??)
}

#[async_trait]
impl Store for SqliteStore {
    async fn load(
        &self,
        partitions: Partitions,
        sink: mpsc::Sender<Vec<Row>>,
    ) -> Result<(), StoreError> {
        blocking(&self.reader, move |connection| {
            read::load(connection, partitions, sink)
        })
        .await
    }

    async fn page(&self, positions: Vec<u64>) -> Result<Vec<(u64, Option<Item>)>, StoreError> {
        blocking(&self.pager, |connection| read::page(connection, positions)).await
    }

    async fn commit(&self, batch: Arc<Batch>) -> Result<Committed, StoreError> {
        blocking(&self.writer, move |writer| writer.commit(&batch)).await
    }

    async fn records(&self, namespace: &'static str) -> Result<Vec<(String, Bytes)>, StoreError> {
        blocking(&self.reader, |connection| {
            read::records(connection, namespace)
        })
        .await
    }

    async fn record(
        &self,
        namespace: &'static str,
        key: String,
    ) -> Result<Option<Bytes>, StoreError> {
        blocking(&self.reader, move |connection| {
            read::record(connection, namespace, &key)
        })
        .await
    }

    async fn dead_letters(
        &self,
        selection: DeadLetterSelection,
    ) -> Result<Vec<DeadLetterRow>, StoreError> {
        blocking(&self.reader, move |connection| {
            read::dead_letters(connection, &selection)
        })
        .await
    }
}
