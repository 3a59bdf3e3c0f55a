//! `notifd check-config`

use super::{ConfigFile, Failure, print};
use crate::config::load;
use crate::server;

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    config: ConfigFile,
    /// Print the settings in force, with secrets hidden
    #[arg(long)]
    print: bool,
}

pub fn run(arguments: &Arguments) -> Result<(), Failure> {
    let settings = arguments.config.load()?;
    let faults = server::check_files(&settings);
    if !faults.is_empty() {
        return Err(faults.into());
    }
    if arguments.print {
        print(load::print(&settings).trim_end())
    } else {
        print("The settings are valid.")
    }
}
