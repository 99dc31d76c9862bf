//! The positions that other clusters' groups have copied here. Any node may write them. It blocks.

use crate::files::{Versions, key_of};
use anyhow::Result;
use std::path::PathBuf;
use tailcast_api::group::GroupCopy;
use tailcast_proto::Name;

#[derive(Clone)]
pub struct Copies(pub PathBuf);

impl Copies {
    fn versions(&self, from: &Name, group: &str) -> Versions {
        Versions(self.0.join(from.as_str()).join(key_of(group)))
    }

    pub fn load(&self, from: &Name, group: &str) -> Result<Option<GroupCopy>> {
        Ok(self.versions(from, group).load()?.map(|(_, copy)| copy))
    }

    /// It never replaces a later copy, but does replace a damaged one.
    pub fn store(&self, from: &Name, copy: &GroupCopy) -> Result<()> {
        let versions = self.versions(from, &copy.group);
        let last = versions.latest()?;
        let known = versions.load::<GroupCopy>().ok().flatten();
        match known {
            Some((_, known)) if known.committed_ms > copy.committed_ms || known == *copy => Ok(()),
            _ if copy.positions.is_empty() => versions.remove(last),
            _ => versions.save(last, copy).map(drop),
        }
    }
}
