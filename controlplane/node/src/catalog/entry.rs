//! A definition as the catalog stores it, with the cluster's own state.

use serde::{Deserialize, Serialize};
use tailcast_api::{Definition, Local};
use tailcast_proto::Name;

/// The newest format of the catalog's files.
pub const FORMAT: u32 = 2;

#[derive(Serialize, Deserialize)]
pub struct Entry {
    #[serde(flatten)]
    stream: Definition,
    #[serde(default, skip_serializing_if = "is_default")]
    local: Local,
}

fn is_default(local: &Local) -> bool {
    *local == Local::default()
}

impl Entry {
    /// The oldest format whose readers would do the right thing with it. The others refuse it.
    pub fn format(&self, cluster: &Name) -> u32 {
        let needs_epochs = self.stream.needs_epochs() && self.stream.is_held_by(cluster);
        if !needs_epochs && self.stream.not_understood().is_none() { 1 } else { FORMAT }
    }
}

impl From<&Definition> for Entry {
    fn from(stream: &Definition) -> Self {
        Self { stream: stream.clone(), local: stream.local.clone() }
    }
}

impl From<Entry> for Definition {
    fn from(entry: Entry) -> Self {
        Self { local: entry.local, ..entry.stream }
    }
}
