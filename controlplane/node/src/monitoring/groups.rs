//! The cluster's groups, and their lag.

use super::streams::StreamMonitor;
use std::{collections::BTreeMap, sync::Arc};
use tailcast_api::group::{Call, GroupError, GroupRequest, GroupStatus, List, Scope, Summary};
use tailcast_groups::Groups;
use tailcast_proto::Name;

pub struct GroupMonitor {
    groups: Arc<Groups>,
    streams: Arc<StreamMonitor>,
}

impl GroupMonitor {
    pub fn new(groups: Arc<Groups>, streams: Arc<StreamMonitor>) -> Self {
        Self { groups, streams }
    }

    pub fn is_coordinator(&self) -> bool {
        self.groups.is_coordinator()
    }

    pub async fn list(&self, scope: Scope) -> Result<Vec<GroupStatus>, GroupError> {
        let request =
            GroupRequest { group: String::new(), call: List.into(), wait_ms: 0, forwarded_for: None };
        let groups = List::reply(self.groups.call(request, scope).await?)?;
        let streams = if groups.is_empty() { Vec::new() } else { self.streams.in_cluster().await };
        let streams = streams.iter().filter(|stream| !stream.definition.is_companion);
        let ends: BTreeMap<(&Name, u32), u64> = streams
            .flat_map(|it| {
                it.shard_status.iter().map(|shard| ((&it.definition.name, shard.shard), shard.records))
            })
            .collect();
        let status = |Summary { name, state, members, positions, .. }| {
            let mut lag_records = BTreeMap::new();
            for position in positions {
                let end = ends.get(&(&position.stream, position.shard)).copied().unwrap_or(0);
                *lag_records.entry(position.stream).or_default() += end.saturating_sub(position.sequence);
            }
            GroupStatus { name, state, members, lag_records }
        };
        Ok(groups.into_iter().map(status).collect())
    }
}
