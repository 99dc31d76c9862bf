//! Which node writes and sends each shard, by a view and a schedule.

use crate::{
    schedule::Schedule,
    view::View,
    work::{StorageKind, Work},
};
use std::sync::Arc;
use tailcast_api::{Definition, Operation, Owner};
use tailcast_proto::{Name, ShardId, ShardKey, StreamId, placement::Role};

/// A stream's shards in one cluster.
#[derive(Clone, Copy, Debug)]
pub struct Shards {
    pub stream: StreamId,
    pub count: u32,
    /// Whether the cluster takes the stream's appends. If not, it copies the shards in.
    pub is_source: bool,
    pub incarnation: u64,
}

impl Shards {
    pub fn of(stream: &Definition, cluster: &Name) -> Self {
        Self {
            stream: stream.id,
            count: stream.shards,
            is_source: stream.is_written_by(cluster),
            incarnation: stream.local.incarnation,
        }
    }

    pub fn keys(self) -> impl Iterator<Item = ShardKey> {
        (0..self.count).map(move |shard| ShardKey { stream: self.stream, shard: ShardId(shard) })
    }
}

fn operation(key: ShardKey, child: Option<&Name>) -> Operation {
    Operation { stream: key.stream, shard: key.shard.0, child: child.cloned() }
}

/// One view with one schedule. Every [`Owner`] that it gives is an index into that view.
#[derive(Clone)]
pub struct Owners {
    view: Arc<View>,
    schedule: Arc<Schedule>,
}

impl Owners {
    pub fn new(view: Arc<View>, schedule: Arc<Schedule>) -> Self {
        Self { view, schedule }
    }

    pub fn view(&self) -> &Arc<View> {
        &self.view
    }

    pub fn schedule(&self) -> &Arc<Schedule> {
        &self.schedule
    }

    /// The live member that has the operation.
    fn scheduled(&self, key: ShardKey, child: Option<&Name>) -> Option<usize> {
        self.view.index_of(self.schedule.get(&operation(key, child))?.node)
    }

    fn can_send(&self, owner: &Owner) -> bool {
        self.view.nodes()[owner.node].roles.contains(&Role::Reader)
    }

    /// The member that should write each shard, if any has the role. Until a copy's shard is scheduled, it is a guess.
    pub fn writers(&self, shards: Shards) -> Vec<Option<Owner>> {
        let role = if shards.is_source { Role::Ingest } else { Role::Writer };
        let writer = |key: ShardKey| {
            // The schedule may be from before a promotion.
            let scheduled = self.scheduled(key, None).filter(|_| !shards.is_source);
            let node = scheduled.or_else(|| self.view.placement().owner(key, role))?;
            Some(self.view.loop_on(node, key))
        };
        shards.keys().map(writer).collect()
    }

    /// The member that sends each shard to `child`: its owner, or if that has no such role, a scheduled reader.
    pub fn senders(&self, shards: Shards, child: &Name) -> Vec<Option<Owner>> {
        let sender = |(key, owner): (ShardKey, Option<Owner>)| {
            let owner = owner.filter(|owner| self.can_send(owner));
            owner.or_else(|| Some(self.view.loop_on(self.scheduled(key, Some(child))?, key)))
        };
        shards.keys().zip(self.writers(shards)).map(sender).collect()
    }

    /// What a scheduler must hand out: a writer for each shard that is copied in, and a reader for each child of a
    /// shard whose owner cannot send it.
    pub fn wanted_operations(&self, shards: Shards, children: &[&Name]) -> Vec<Operation> {
        let mut wanted = Vec::new();
        for (key, owner) in shards.keys().zip(self.writers(shards)) {
            if owner.is_some_and(|owner| !self.can_send(&owner)) {
                wanted.extend(children.iter().map(|child| operation(key, Some(child))));
            }
            if !shards.is_source {
                wanted.push(operation(key, None));
            }
        }
        wanted
    }

    /// What this node should do with each shard.
    pub(crate) fn wanted_work(&self, shards: Shards, storage: StorageKind) -> Vec<Option<Work>> {
        let instance = self.view.my_instance();
        let me = self.view.me();
        let work = |(key, owner): (ShardKey, Option<Owner>)| match storage {
            _ if shards.is_source => owner.filter(|owner| Some(owner.node) == me).map(|_| Work::Source),
            StorageKind::Sole => Some(Work::SoleCopy),
            StorageKind::Shared => {
                let given = self.schedule.get(&operation(key, None));
                given.filter(|given| given.node == instance).map(Work::ScheduledCopy)
            }
        };
        let mut wanted: Vec<Option<Work>> = shards.keys().zip(self.writers(shards)).map(work).collect();
        for (operation, _) in self.schedule.readers(shards.stream, instance) {
            if let Some(work) = wanted.get_mut(operation.shard as usize) {
                work.get_or_insert(Work::TailRelay);
            }
        }
        wanted
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::{COPY, KEY, SOURCE, node, owners};
    use tailcast_api::Assignment;

    #[test]
    fn an_owner_that_cannot_send_needs_a_reader_which_relays_the_tail() {
        let child: Name = "b".parse().unwrap();
        let nodes = vec![node(1, &[Role::Ingest]), node(2, &[Role::Reader])];
        let unscheduled = owners(nodes.clone(), 2, Vec::new());
        let reader = operation(KEY, Some(&child));
        assert_eq!(unscheduled.wanted_operations(SOURCE, &[&child]), std::slice::from_ref(&reader));
        assert_eq!(unscheduled.senders(SOURCE, &child), [None]);

        let scheduled = owners(nodes, 2, vec![(reader, Assignment { node: 2, epoch: 1 })]);
        assert_eq!(scheduled.senders(SOURCE, &child), [Some(Owner { node: 1, loop_index: 0 })]);
        assert_eq!(scheduled.wanted_work(SOURCE, StorageKind::Shared), [Some(Work::TailRelay)]);
    }

    #[test]
    fn only_a_sole_node_copies_without_being_scheduled() {
        let owners = owners(vec![node(1, &[Role::Writer])], 1, Vec::new());
        assert_eq!(owners.wanted_work(COPY, StorageKind::Sole), [Some(Work::SoleCopy)]);
        assert_eq!(owners.wanted_work(COPY, StorageKind::Shared), [None]);
    }
}
