//! Definitions from other clusters that this release cannot take. They are named, and neither stored nor passed on.

use std::collections::BTreeMap;
use tailcast_api::Unreadable;
use tailcast_proto::{Name, StreamId};

/// Further ones are refused without a word.
const MAX_NAMED: usize = 100;
const MAX_WHY_CHARS: usize = 200;

#[derive(Default)]
pub struct Refused {
    problems: BTreeMap<Option<StreamId>, String>,
}

impl Refused {
    pub fn add(&mut self, sender: &Name, Unreadable { id, name, why, .. }: Unreadable) {
        if self.problems.len() < MAX_NAMED && !self.problems.contains_key(&id) {
            let stream = name.map_or("a stream".into(), |name| format!("stream {name}"));
            let why: String = why.chars().filter(|c| !c.is_control()).take(MAX_WHY_CHARS).collect();
            let problem = format!(
                "cluster {sender} has a definition of {stream} that this release cannot take ({why}); {UPGRADE}",
            );
            tracing::warn!("{problem}");
            self.problems.insert(id, problem);
        }
    }

    pub fn remove(&mut self, id: Option<StreamId>) {
        self.problems.remove(&id);
    }

    pub fn problems(&self) -> impl Iterator<Item = String> {
        self.problems.values().cloned()
    }
}

/// The remedy for all that a later release has defined.
pub const UPGRADE: &str = "upgrade this cluster (a rollout then needs --force)";
