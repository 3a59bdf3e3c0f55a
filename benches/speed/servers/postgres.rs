//! A PostgreSQL instance with its default settings, so it syncs at every commit.

use std::net::SocketAddr;
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Command;

use tempfile::TempDir;
use tokio_postgres::{Client, NoTls, SimpleQueryMessage};

use super::process::Process;
use super::{scratch, spare_addresses, until};
use crate::Result;
use crate::options::Options;

/// PostgreSQL refuses to run as root.
const NOBODY: u32 = 65_534;

pub struct Postgres {
    pub process: Process,
    pub url: String,
    _folder: TempDir,
}

impl Postgres {
    pub async fn start(options: &Options) -> Result<Self> {
        let (folder, [address]) = (scratch(options)?, spare_addresses()?);
        let is_root = folder.path().metadata()?.uid() == 0;
        if is_root {
            std::os::unix::fs::chown(folder.path(), Some(NOBODY), Some(NOBODY))?;
        }
        let programs = programs()?;
        let command = |name: &str| {
            let mut command = Command::new(programs.join(name));
            command.current_dir(folder.path()).args(["-D", "data"]);
            if is_root {
                command.uid(NOBODY).gid(NOBODY);
            }
            command
        };
        let made = command("initdb")
            .args(["--username=notifd", "--auth=trust", "--no-sync"])
            .args(["--encoding=UTF8", "--no-locale"])
            .output()?;
        if !made.status.success() {
            return Err(format!("initdb: {}", String::from_utf8_lossy(&made.stderr)).into());
        }
        let mut server = command("postgres");
        server.args(listening(address));
        let mut process = Process::start(&mut server, folder.path(), "QUIT")?;
        let url = format!("postgres://notifd@{address}/postgres");
        process.ready(async || connect(&url).await.is_ok()).await?;
        Ok(Self {
            process,
            url,
            _folder: folder,
        })
    }

    /// The bytes written to the write-ahead log so far.
    pub async fn log_bytes(&self) -> Result<f64> {
        let query = "SELECT pg_current_wal_insert_lsn() - '0/0'";
        Ok(self.value(query).await?.parse()?)
    }

    /// Waits until that many nodes own even shares of all the partitions.
    pub async fn partitions_shared_by(&self, nodes: u64) -> Result {
        let query = format!(
            "SELECT count(*) = {nodes} AND sum(share) = 256 AND max(share) - min(share) <= 2
             FROM (SELECT count(owner) AS share FROM notifd.partitions GROUP BY owner) AS shares"
        );
        let is_even = async || Ok(self.value(&query).await? == "t");
        until("the nodes to share out the partitions", is_even).await
    }

    async fn value(&self, query: &str) -> Result<String> {
        for message in connect(&self.url).await?.simple_query(query).await? {
            if let SimpleQueryMessage::Row(row) = message {
                return Ok(row.get(0).unwrap_or_default().into());
            }
        }
        Err(format!("no row came of {query}").into())
    }
}

fn listening(address: SocketAddr) -> [String; 3] {
    [
        format!("--listen_addresses={}", address.ip()),
        format!("--port={}", address.port()),
        "--unix_socket_directories=".into(),
    ]
}

async fn connect(url: &str) -> Result<Client> {
    let (client, connection) = tokio_postgres::connect(url, NoTls).await?;
    tokio::spawn(connection);
    Ok(client)
}

/// The folder of the newest version that Debian's packages have installed.
pub fn programs() -> Result<PathBuf> {
    let versions = std::fs::read_dir("/usr/lib/postgresql")
        .into_iter()
        .flatten();
    let folders = versions.flatten().map(|version| version.path().join("bin"));
    let newest = folders
        .filter(|folder| folder.join("initdb").exists())
        .max();
    Ok(newest.ok_or("PostgreSQL is missing: apt-get install postgresql")?)
}
