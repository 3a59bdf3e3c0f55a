//! Named sets of subjects. Each is held once, however many subscriptions follow it.

use std::sync::Arc;

use bytes::Bytes;
use foldhash::HashMap;

use super::index::{Index, group_topic};
use crate::store::{RecordChange, StoreError, stable_hash};
use crate::subscription::Group;

/// Groups are stored as records: the name, and the members as a JSON array.
pub const GROUPS_NAMESPACE: &str = "groups";

#[derive(Default)]
pub(super) struct Groups {
    committed: HashMap<String, Arc<Group>>,
    /// `None` for a group that is being deleted.
    staged: HashMap<String, Option<Arc<Group>>>,
    /// From a member to the topics of its groups, committed or staged.
    memberships: Index,
}

fn member_hashes<'a>(members: impl IntoIterator<Item = &'a Arc<str>>) -> impl Iterator<Item = u64> {
    members.into_iter().map(|member| stable_hash(&[member]))
}

impl Groups {
    pub fn get(&self, name: &str) -> Option<&Arc<Group>> {
        self.committed.get(name)
    }

    pub fn upcoming(&self, name: &str) -> Option<&Arc<Group>> {
        self.staged
            .get(name)
            .map_or_else(|| self.get(name), Option::as_ref)
    }

    /// The topics of the groups that may hold this subject.
    pub fn topics_of(&self, subject: &str) -> impl Iterator<Item = u64> {
        let hash = (!self.memberships.is_empty()).then(|| stable_hash(&[subject]));
        hash.into_iter()
            .flat_map(|hash| self.memberships.find(hash))
    }

    pub fn load(&mut self, name: String, value: &[u8]) -> Result<(), StoreError> {
        let members = serde_json::from_slice(value)
            .map_err(|error| StoreError::Damaged(format!("group {name:?}: {error}")))?;
        let group = Arc::new(Group {
            name: name.clone(),
            members,
        });
        self.memberships
            .insert(member_hashes(&group.members), group_topic(&name));
        self.committed.insert(name, group);
        Ok(())
    }

    pub fn stage(&mut self, name: String, group: Option<Arc<Group>>) -> RecordChange {
        if let Some(Some(replaced)) = self.staged.remove(&name) {
            self.retire(&replaced);
        }
        let members = group.as_ref().map(|group| &group.members);
        self.memberships.insert(
            member_hashes(members.into_iter().flatten()),
            group_topic(&name),
        );
        let value = members.map(|members| Bytes::from(super::to_json(members)));
        self.staged.insert(name.clone(), group);
        RecordChange {
            namespace: GROUPS_NAMESPACE,
            key: name,
            value,
        }
    }

    pub fn settle(&mut self, committed: bool) {
        for (name, staged) in std::mem::take(&mut self.staged) {
            let dropped = match staged {
                _ if !committed => staged,
                Some(group) => self.committed.insert(name, group),
                None => self.committed.remove(&name),
            };
            if let Some(dropped) = dropped {
                self.retire(&dropped);
            }
        }
    }

    /// Forgets the memberships of a dropped version that the committed one lacks.
    fn retire(&mut self, dropped: &Group) {
        let kept = self.committed.get(&dropped.name);
        let gone = dropped
            .members
            .iter()
            .filter(|member| !kept.is_some_and(|kept| kept.members.contains(*member)));
        self.memberships
            .remove(member_hashes(gone), group_topic(&dropped.name));
    }
}
