//! `notifd backup`

use std::path::PathBuf;

use super::{ConfigFile, Failure, print};
use crate::store::sqlite;

#[derive(clap::Args)]
pub struct Arguments {
    /// Where the copy goes. It must not exist
    file: PathBuf,
    #[command(flatten)]
    config: ConfigFile,
}

pub fn run(arguments: &Arguments) -> Result<(), Failure> {
    let store = arguments.config.load()?.store.path;
    let (source, target) = (store.display(), arguments.file.display());
    if !store.try_exists()? {
        let hint = "give the daemon's --config, and run this where a relative store.path starts";
        return Err(format!("there is no store at {source}; {hint}").into());
    }
    sqlite::backup(&store, &arguments.file)
        .map_err(|error| format!("cannot copy {source} to {target}: {error}"))?;
    print(format_args!("Copied {source} to {target}."))
}
