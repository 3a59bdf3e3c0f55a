//! Places in a TOML tree.

use std::fmt;

use serde_path_to_error::Segment;
use toml::{Table, Value};

/// A place such as `auth.clients[0].id`.
#[derive(Clone, Debug, PartialEq)]
pub struct Key(pub Vec<Step>);

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Step {
    Name(String),
    Index(usize),
}

impl Key {
    /// Makes the way as needed. `None` if a value of another kind is in the way, or if a list
    /// would get a gap.
    pub fn set(&self, tree: &mut Value, value: Value) -> Option<()> {
        let mut place = tree;
        for (position, step) in self.0.iter().enumerate() {
            let empty = match self.0.get(position + 1) {
                Some(Step::Index(_)) => Value::Array(Vec::new()),
                _ => Value::Table(Table::new()),
            };
            place = match step {
                Step::Name(name) => place.as_table_mut()?.entry(name).or_insert(empty),
                Step::Index(index) => {
                    let list = place.as_array_mut()?;
                    if *index == list.len() {
                        list.push(empty);
                    }
                    list.get_mut(*index)?
                }
            };
        }
        *place = value;
        Some(())
    }

    pub fn remove(&self, tree: &mut Value) -> Option<Value> {
        let (last, way) = self.0.split_last()?;
        let parent = way.iter().try_fold(tree, |place, step| match step {
            Step::Name(name) => place.get_mut(name),
            Step::Index(index) => place.get_mut(index),
        })?;
        match last {
            Step::Name(name) => parent.as_table_mut()?.remove(name),
            Step::Index(index) => {
                let list = parent.as_array_mut()?;
                (*index < list.len()).then(|| list.remove(*index))
            }
        }
    }

    /// The key as it was written, before dropped items let the later ones of their lists move up.
    pub fn before_dropping(&self, dropped: &[Self]) -> Self {
        let mut written = Vec::new();
        for step in &self.0 {
            let is_item_of_this_list =
                |gone: &&Self| gone.0.len() == written.len() + 1 && gone.0.starts_with(&written);
            let moved = dropped.iter().filter(is_item_of_this_list).count();
            written.push(match step {
                Step::Index(index) => Step::Index(index + moved),
                name => name.clone(),
            });
        }
        Self(written)
    }

    /// For an item of a list, the list; otherwise the key itself.
    pub fn table_or_list(&self) -> Self {
        match self.0.split_last() {
            Some((Step::Index(_), list)) => Self(list.to_vec()),
            _ => self.clone(),
        }
    }

    /// Whether `other` is this place, one within it, or one around it.
    pub fn overlaps(&self, other: &str) -> bool {
        let is_within = |inner: &str, outer: &str| {
            let rest = inner.strip_prefix(outer);
            rest.is_some_and(|rest| rest.is_empty() || rest.starts_with(['.', '[']))
        };
        let own = self.to_string();
        is_within(&own, other) || is_within(other, &own)
    }
}

impl From<&serde_path_to_error::Path> for Key {
    fn from(path: &serde_path_to_error::Path) -> Self {
        let step = |segment: &Segment| match segment {
            Segment::Seq { index } => Some(Step::Index(*index)),
            Segment::Map { key } => Some(Step::Name(key.clone())),
            Segment::Enum { .. } | Segment::Unknown => None,
        };
        Self(path.iter().map_while(step).collect())
    }
}

impl fmt::Display for Key {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (position, step) in self.0.iter().enumerate() {
            match step {
                Step::Name(name) if position == 0 => write!(formatter, "{}", name.escape_debug())?,
                Step::Name(name) => write!(formatter, ".{}", name.escape_debug())?,
                Step::Index(index) => write!(formatter, "[{index}]")?,
            }
        }
        Ok(())
    }
}
