//! Reads the settings: the defaults, then the file, then the environment.

#[cfg(test)]
mod default_file_tests;
mod environment;
mod explain;
mod file;
#[cfg(test)]
mod tests;
mod tree;

use std::ffi::OsString;
use std::path::Path;

use toml::{Table, Value};

use self::environment::Override;
use self::tree::Key;
use super::{Faults, Settings};

/// The settings, or everything that is wrong with them.
pub fn load(file: Option<&Path>) -> Result<Settings, Faults> {
    let table = file.map_or_else(|| Ok(Table::new()), file::read)?;
    resolve(table, std::env::vars_os())
}

/// The settings as TOML, with secrets hidden.
pub fn print(settings: &Settings) -> String {
    toml::to_string(settings).expect("settings that were read from TOML can be written as TOML")
}

fn resolve(
    table: Table,
    variables: impl IntoIterator<Item = (OsString, OsString)>,
) -> Result<Settings, Faults> {
    let mut reading = Reading {
        tree: Value::Table(table),
        overrides: Vec::new(),
        dropped: Vec::new(),
        faults: Faults::default(),
    };
    reading.overrides = environment::apply(variables, &mut reading.tree, &mut reading.faults);
    if let Some(settings) = reading.settle() {
        for (key, reason) in settings.check().0 {
            // What follows from a value that was dropped is no news.
            if !reading
                .dropped
                .iter()
                .any(|gone| gone.table_or_list().overlaps(&key))
            {
                reading.report(key, reason);
            }
        }
        if reading.faults.is_empty() {
            return Ok(settings);
        }
    }
    Err(reading.faults)
}

/// Serde stops at the first fault. To find them all, each faulty value is noted and dropped, and
/// what is left is read again.
struct Reading {
    tree: Value,
    overrides: Vec<Override>,
    dropped: Vec<Key>,
    faults: Faults,
}

impl Reading {
    /// The settings that remain once every faulty value is dropped.
    fn settle(&mut self) -> Option<Settings> {
        loop {
            let error = match serde_path_to_error::deserialize(self.tree.clone()) {
                Ok(settings) => return Some(settings),
                Err(error) => error,
            };
            let (key, message) = (Key::from(error.path()), error.inner().message());
            let mut overrides = self.overrides.iter_mut();
            if overrides.any(|one| one.retype(&key, message, &mut self.tree)) {
                continue;
            }
            let written = key.before_dropping(&self.dropped);
            let (faulty, reason) = explain::explain(&written, message);
            if !self.dropped.contains(&faulty) {
                self.report(faulty.to_string(), reason);
            }
            key.remove(&mut self.tree)?;
            self.dropped.push(written);
        }
    }

    fn report(&mut self, key: String, mut reason: String) {
        if let Some(source) = self.overrides.iter().find(|one| one.key.overlaps(&key)) {
            reason = format!("{reason} (see {})", source.variable);
        }
        self.faults.add(key, reason);
    }
}
