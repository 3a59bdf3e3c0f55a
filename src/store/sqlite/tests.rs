//! What is special to a store in a file.

use std::os::unix::fs::PermissionsExt;

use tempfile::TempDir;

use super::*;
use crate::store::EntryRow;

fn place() -> (TempDir, std::path::PathBuf) {
    let folder = TempDir::new().unwrap();
    let path = folder.path().join("data/notifd.db");
    (folder, path)
}

async fn define(store: &SqliteStore, key: u64) {
    let batch = Batch {
        definitions: vec![(key, "definition".into())],
        ledgers: vec![(key, "ledger".into())],
        ..Batch::default()
    };
    store.commit(Arc::new(batch)).await.unwrap();
}

fn defined(key: u64) -> Row {
    Row::Subscription {
        key,
        definition: "definition".into(),
        ledger: "ledger".into(),
    }
}

async fn rows(store: &SqliteStore) -> Vec<Row> {
    let (sink, mut chunks) = mpsc::channel(16);
    store.load(Partitions::ALL, sink).await.unwrap();
    std::iter::from_fn(|| chunks.try_recv().ok())
        .flatten()
        .collect()
}

/// Why the file cannot be opened, having checked that the attempt did not change it.
fn refusal(path: &Path) -> StoreError {
    let before = std::fs::read(path).unwrap();
    let error = SqliteStore::open(path).err().expect("a refusal");
    assert!(std::fs::read(path).unwrap() == before, "the file changed");
    error
}

#[test]
fn a_store_in_use_is_refused_under_any_name_until_it_is_closed() {
    let (folder, path) = place();
    let first = SqliteStore::open(&path).unwrap();
    let alias = folder.path().join("alias.db");
    std::os::unix::fs::symlink(&path, &alias).unwrap();
    for name in [&path, &alias] {
        assert!(matches!(SqliteStore::open(name), Err(StoreError::InUse(_))));
    }
    drop(first);
    SqliteStore::open(&alias).unwrap();
}

#[test]
fn a_newer_store_is_refused_untouched() {
    let (_folder, path) = place();
    drop(SqliteStore::open(&path).unwrap());
    let newer = Connection::open(&path).unwrap();
    // As a crash leaves it: the new version is still only in the log.
    let keep_log = rusqlite::config::DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE;
    newer.set_db_config(keep_log, true).unwrap();
    newer.pragma_update(None, "user_version", 99).unwrap();
    drop(newer);
    assert!(matches!(
        refusal(&path),
        StoreError::TooNew { found: 99, .. }
    ));
}

#[test]
fn a_foreign_file_is_refused_untouched() {
    let folder = TempDir::new().unwrap();
    let [text, database] = ["notes.txt", "other.db"].map(|name| folder.path().join(name));
    std::fs::write(&text, "not a database\n".repeat(100)).unwrap();
    let other = Connection::open(&database).unwrap();
    other.execute_batch("CREATE TABLE theirs (a)").unwrap();
    drop(other);
    for path in [text, database] {
        assert!(matches!(refusal(&path), StoreError::Foreign(_)));
        let copied = backup(&path, &folder.path().join("copy.db"));
        assert!(matches!(copied, Err(StoreError::Foreign(_))));
    }
}

#[test]
fn every_commit_is_synced() {
    /// <https://sqlite.org/pragma.html#pragma_synchronous>
    const FULL: i64 = 2;
    let (_folder, path) = place();
    let _lock = file::lock(&path).unwrap();
    let connection = file::open_for_writing(&path).unwrap();
    let level = connection.pragma_query_value(None, "synchronous", |row| row.get(0));
    assert_eq!(level, Ok(FULL));
}

#[tokio::test]
async fn a_backup_of_a_store_in_use_holds_what_was_committed_and_is_marked() {
    let (folder, path) = place();
    let copy = folder.path().join("copy.db");
    let store = SqliteStore::open(&path).unwrap();
    define(&store, 1).await;
    backup(&path, &copy).unwrap();
    define(&store, 2).await;
    assert_eq!(rows(&store).await, [defined(1), defined(2)]);

    let restored = SqliteStore::open(&copy).unwrap();
    assert_eq!(rows(&restored).await, [Row::Restored, defined(1)]);
    let finished = Batch {
        restore_finished: true,
        ..Batch::default()
    };
    restored.commit(Arc::new(finished)).await.unwrap();
    assert_eq!(rows(&restored).await, [defined(1)]);
}

#[test]
fn a_backup_overwrites_nothing_and_makes_no_store() {
    let (folder, path) = place();
    let copy = folder.path().join("copy.db");
    let error = backup(&path, &copy).unwrap_err().to_string();
    assert!(error.contains("no such file"), "{error}");
    assert!(!path.exists() && !copy.exists());

    let _store = SqliteStore::open(&path).unwrap();
    std::fs::write(&copy, "precious").unwrap();
    let error = backup(&path, &copy).unwrap_err().to_string();
    assert!(error.contains("exists already"), "{error}");
    assert_eq!(std::fs::read(&copy).unwrap(), b"precious");
}

#[tokio::test]
async fn only_the_owner_can_read_the_store_its_log_and_its_backup() {
    let (_folder, path) = place();
    let store = SqliteStore::open(&path).unwrap();
    define(&store, 1).await;
    backup(&path, &path.with_file_name("copy.db")).unwrap();
    for name in ["notifd.db", "notifd.db-wal", "copy.db"] {
        let permissions = path.with_file_name(name).metadata().unwrap().permissions();
        assert_eq!(permissions.mode() & 0o777, 0o600, "{name}");
    }
}

/// Entries are inserted in bulk and then one by one, and these counts straddle the change.
#[tokio::test]
async fn any_number_of_entries_reads_back_and_one_clash_undoes_them_all() {
    let entry = |n: i64| {
        let mut row = EntryRow::from_columns([n << 8, 1, 2, n, 3, 4, -n, 8]);
        row.item.body = n.to_be_bytes().to_vec().into();
        row
    };
    for count in [1, 63, 64, 65, 200] {
        let (_folder, path) = place();
        let store = SqliteStore::open(&path).unwrap();
        let batch = |numbers: Vec<i64>| {
            Arc::new(Batch {
                entries: numbers.into_iter().map(entry).collect(),
                ..Batch::default()
            })
        };
        let clashing = batch((1..=count).chain([1]).collect());
        store.commit(clashing).await.unwrap_err();
        assert_eq!(rows(&store).await, []);

        store.commit(batch((1..=count).collect())).await.unwrap();
        let positions = (1..=count as u64).map(|n| n << 8).collect();
        let page = store.page(positions).await.unwrap();
        let loaded = rows(&store).await.into_iter().zip(page);
        let whole = loaded.map(|pair| match pair {
            (Row::Entry(row), (_, Some(item))) => EntryRow { item, ..row },
            other => panic!("{other:?}"),
        });
        assert!(whole.eq((1..=count).map(entry)), "{count}");
    }
}
