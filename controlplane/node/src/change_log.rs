//! When each topic last changed, so that other nodes and this node's own tasks can wait for what is new to them.

use crate::lock::lock;
use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Mutex,
    time::Duration,
};
use tailcast_proto::{Name, StreamId};
use tokio::sync::watch;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Topic {
    Nodes,
    Topology,
    Schedule,
    Revocations,
    Stream(StreamId),
    Report(Name),
}

/// The topics that have changed after some revision, up to `revision`.
pub struct Changed {
    pub revision: u64,
    /// `None` stands for all.
    topics: Option<BTreeSet<Topic>>,
}

impl Changed {
    pub fn includes(&self, topic: &Topic) -> bool {
        self.topics.as_ref().is_none_or(|topics| topics.contains(topic))
    }
}

pub struct ChangeLog {
    first: u64,
    /// It advances only while `stamps` is locked.
    revision: watch::Sender<u64>,
    stamps: Mutex<BTreeMap<Topic, u64>>,
}

impl ChangeLog {
    /// Revisions begin at the node's instance, so that those of two runs are not mistaken for each other.
    pub fn new(instance: u64) -> Self {
        Self { first: instance, revision: watch::Sender::new(instance), stamps: Mutex::default() }
    }

    /// Call it after the change has been made.
    pub fn announce(&self, topic: Topic) {
        let mut stamps = lock(&self.stamps);
        self.revision.send_modify(|revision| *revision += 1);
        stamps.insert(topic, *self.revision.borrow());
    }

    /// Call it before reading the state that the topics stand for.
    pub fn since(&self, seen: Option<u64>) -> Changed {
        let stamps = lock(&self.stamps);
        let revision = *self.revision.borrow();
        // Any other revision is of another node or run.
        let seen = seen.filter(|seen| (self.first..=revision).contains(seen));
        let after = |seen| {
            stamps.iter().filter(|(_, stamp)| **stamp > seen).map(|(topic, _)| topic.clone()).collect()
        };
        Changed { revision, topics: seen.map(after) }
    }

    /// Returns after the next change, or after `wait`.
    pub async fn wait(&self, seen: Option<u64>, wait: Duration) -> u64 {
        let mut revisions = self.revision.subscribe();
        let _ = tokio::time::timeout(wait, revisions.wait_for(|revision| Some(*revision) != seen)).await;
        *revisions.borrow()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reader_gets_only_later_changes_unless_its_revision_is_of_another_run() {
        let log = ChangeLog::new(100);
        log.announce(Topic::Nodes);
        let seen = log.since(None).revision;
        log.announce(Topic::Topology);
        let changed = log.since(Some(seen));
        assert!(changed.includes(&Topic::Topology) && !changed.includes(&Topic::Nodes));
        assert!([99, 103].into_iter().all(|foreign| log.since(Some(foreign)).includes(&Topic::Schedule)));
    }
}
