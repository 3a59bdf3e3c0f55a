//! `notifd backup`

use std::fs::File;
use std::io::{self, IsTerminal, Write};
use std::path::{Path, PathBuf};

use super::{ConfigFile, Failure, print};
use crate::store::sqlite;

#[derive(clap::Args)]
pub struct Arguments {
    /// Where the copy goes: a file that does not exist yet, or - for standard output
    file: PathBuf,
    #[command(flatten)]
    config: ConfigFile,
}

pub fn run(arguments: &Arguments) -> Result<(), Failure> {
    let settings = arguments.config.load()?.store;
    if settings.url.is_some() {
        return Err("store.url is set, so the store is PostgreSQL: back it up with pg_dump or pg_basebackup".into());
    }
    let store = settings.path;
    let (source, target) = (store.display(), arguments.file.display());
    if !store.try_exists()? {
        let hint = "give the daemon's --config, and run this where a relative store.path starts";
        return Err(format!("there is no store at {source}; {hint}").into());
    }
    if arguments.file.as_os_str() == "-" {
        return stream(&store).map_err(|error| format!("cannot copy {source}: {error}").into());
    }
    sqlite::backup(&store, &arguments.file)
        .map_err(|error| format!("cannot copy {source} to {target}: {error}"))?;
    print(format_args!("Copied {source} to {target}."))
}

/// The copy is made beside the store: in a container no other place may be writable.
fn stream(store: &Path) -> Result<(), Failure> {
    let mut output = io::stdout().lock();
    if output.is_terminal() {
        return Err("standard output is a terminal; redirect it to a file".into());
    }
    let directory = tempfile::tempdir_in(std::path::absolute(store)?.with_file_name(""))?;
    let path = directory.path().join("backup.db");
    sqlite::backup(store, &path)?;
    let mut copy = File::open(&path)?;
    // Removed while open, so that nothing stays behind if a slow transfer is interrupted.
    directory.close()?;
    io::copy(&mut copy, &mut output)?;
    Ok(output.flush()?)
}
