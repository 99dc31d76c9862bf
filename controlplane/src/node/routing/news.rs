//! The answering side of the news: what has changed since a caller last asked.

use crate::node::{Node, State};
use std::time::Duration;
use tailcast_api::{News, NodeAccess, Sender};
use tailcast_proto::{Name, StreamId};

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Topic {
    Nodes,
    Topology,
    Schedule,
    Stream(StreamId),
    Report(Name),
}

impl Node {
    /// Call it under the lock under which the change was made, or after.
    pub(in crate::node) fn announce(&self, state: &mut State, topic: Topic) {
        self.revision.send_modify(|revision| *revision += 1);
        state.stamps.insert(topic, *self.revision.borrow());
    }

    /// Returns after the next change, or after `wait`.
    pub async fn await_change(&self, seen: Option<u64>, wait: Duration) -> u64 {
        let mut revisions = self.revision.subscribe();
        let _ = tokio::time::timeout(wait, revisions.wait_for(|revision| Some(*revision) != seen)).await;
        *revisions.borrow()
    }

    /// For a node of `cluster`.
    pub fn news(&self, cluster: &Name, seen: Option<u64>) -> News {
        let (state, here) = (self.state(), &self.config.cluster);
        let revision = *self.revision.borrow();
        // Any other revision is of another node or run.
        let seen = seen.filter(|seen| (self.access.instance..=revision).contains(seen));
        let is_news = |topic: Topic| {
            seen.is_none_or(|seen| state.stamps.get(&topic).is_some_and(|stamp| *stamp > seen))
        };
        let topology =
            Some(&state.routes.topology).filter(|topology| topology.version > 0 && is_news(Topic::Topology));
        let reports = state.reports.iter().filter(|(name, _)| is_news(Topic::Report((*name).clone())));
        let has_schedule = cluster == here && state.is_scheduling && is_news(Topic::Schedule);
        let copied = state.catalog.live().filter(|stream| stream.tree.parents.get(cluster) == Some(here));
        let sender = |node: &NodeAccess| Sender {
            server: node.server,
            loops: node.loops.clone(),
            certificate: node.certificate.clone(),
        };
        News {
            cluster: here.clone(),
            revision,
            topology: topology.cloned(),
            streams: state
                .catalog
                .all()
                .filter(|stream| is_news(Topic::Stream(stream.id)))
                .cloned()
                .collect(),
            reports: reports.map(|(name, report)| (name.clone(), report.clone())).collect(),
            schedule: has_schedule.then(|| state.schedule.list()),
            nodes: state.view.nodes.iter().map(sender).collect(),
            feeds: copied.map(|stream| (stream.id, self.senders(&state, stream, cluster))).collect(),
        }
    }
}
