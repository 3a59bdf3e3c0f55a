//! Overrides such as `NOTIFD_DELIVERY__WEBSOCKET__ACK_TIMEOUT=2s`.

use std::ffi::OsString;

use toml::Value;

use super::tree::{Key, Step};
use crate::config::Faults;

const PREFIX: &str = "NOTIFD_";
const SEPARATOR: &str = "__";

/// A variable has no type. It is first taken as a string, so that a token made of digits stays
/// as it is, and as something else only if its setting refuses a string.
pub struct Override {
    pub variable: String,
    pub key: Key,
    /// Until it has been retyped.
    text: Option<String>,
}

/// Writes the overrides into the tree. Every setting lies in a table, so a variable without the
/// separator is none: Kubernetes, for one, sets `NOTIFD_PORT` for a service of this name.
pub fn apply(
    variables: impl IntoIterator<Item = (OsString, OsString)>,
    tree: &mut Value,
    faults: &mut Faults,
) -> Vec<Override> {
    let mut overrides = Vec::new();
    for (name, value) in variables {
        let variable = name.to_string_lossy().into_owned();
        let Some(path) = variable
            .strip_prefix(PREFIX)
            .filter(|path| path.contains(SEPARATOR))
        else {
            continue;
        };
        let step = |word: &str| {
            word.parse()
                .map_or_else(|_| Step::Name(word.to_lowercase()), Step::Index)
        };
        let key = Key(path.split(SEPARATOR).map(step).collect());
        match value.to_str() {
            // A value that was read from a file often ends in a line break.
            Some(text) => overrides.push(Override {
                variable,
                key,
                text: Some(text.trim().into()),
            }),
            None => faults.add(
                key.to_string(),
                format!("expected UTF-8 text (see {variable})"),
            ),
        }
    }
    // Lists grow in order, and a member is set after the table that holds it.
    overrides.sort_by(|left, right| left.key.0.cmp(&right.key.0));
    overrides.retain(|one| {
        let fits = one.key.set(tree, one.as_inline_value()).is_some();
        if !fits {
            let reason = "expected a key within a table, or the next position of a list";
            faults.add(
                one.key.to_string(),
                format!("{reason} (see {})", one.variable),
            );
        }
        fits
    });
    overrides
}

impl Override {
    /// A list or table in TOML form is taken as such at once, since other variables may reach
    /// into it.
    fn as_inline_value(&self) -> Value {
        let text = self.text.as_deref().unwrap_or_default();
        let nested = text
            .parse()
            .ok()
            .filter(|value: &Value| value.is_array() || value.is_table());
        nested.unwrap_or_else(|| text.into())
    }

    /// Tries another type if the fault at `key` is this override's. False if there is none.
    pub fn retype(&mut self, key: &Key, message: &str, tree: &mut Value) -> bool {
        let Some(text) = self.text.take_if(|_| self.key == *key) else {
            return false;
        };
        let value = if message.ends_with("expected a sequence") && !text.starts_with('[') {
            let items = text
                .split(',')
                .map(str::trim)
                .filter(|item| !item.is_empty());
            Some(Value::Array(items.map(Value::from).collect()))
        } else {
            text.parse()
                .ok()
                .or_else(|| text.to_lowercase().parse::<bool>().ok().map(Value::from))
        };
        value.and_then(|value| key.set(tree, value)).is_some()
    }
}
