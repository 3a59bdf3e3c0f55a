//! Durable state behind one narrow trait.

/// Dead letters that fit every member that is set.
#[derive(Clone, Debug, Default)]
pub struct DeadLetterSelection {
    pub id: Option<u64>,
    pub owner: Option<String>,
    pub subscription: Option<String>,
    /// Only those with a larger id.
    pub after: Option<u64>,
    pub limit: Option<usize>,
}

#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct StoreError(String);

pub mod sqlite {
    /// Writes a consistent copy of the store at `source`, which may be in use, to a new file.
    pub fn backup(
        _source: &std::path::Path,
        _target: &std::path::Path,
    ) -> Result<(), super::StoreError> {
        unimplemented!()
    }
}
