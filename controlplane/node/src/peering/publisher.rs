//! Tells another node what has changed in the metadata since it last asked.

use crate::{
    catalog::Catalog,
    change_log::{ChangeLog, Topic},
    placement::ScheduleStore,
    provenance::{Signatures, Statement},
    revocations::RevocationList,
    routing::Routing,
};
use std::{sync::Arc, time::Duration};
use tailcast_api::{Definition, MetadataChanges, Sender};
use tailcast_proto::Name;
use tailcast_schedule::Shards;

pub struct Publisher {
    changes: Arc<ChangeLog>,
    catalog: Arc<Catalog>,
    routing: Arc<Routing>,
    schedule: Arc<ScheduleStore>,
    signatures: Arc<Signatures>,
    revocations: Arc<RevocationList>,
}

impl Publisher {
    pub fn new(
        changes: Arc<ChangeLog>,
        catalog: Arc<Catalog>,
        routing: Arc<Routing>,
        schedule: Arc<ScheduleStore>,
        signatures: Arc<Signatures>,
        revocations: Arc<RevocationList>,
    ) -> Self {
        Self { changes, catalog, routing, schedule, signatures, revocations }
    }

    /// Returns once there is a revision other than `seen`, or after `most`.
    pub async fn wait(&self, seen: Option<u64>, most: Duration) {
        self.changes.wait(seen, most).await;
    }

    /// For a node of `cluster`.
    pub fn changes_for(&self, cluster: &Name, seen: Option<u64>) -> MetadataChanges {
        self.routing.note_asker(cluster);
        let changed = self.changes.since(seen);
        let here = self.catalog.cluster();
        let routes = self.routing.routes();
        let topology = Some(routes.topology())
            .filter(|topology| topology.version > 0 && changed.includes(&Topic::Topology));
        let schedule = self.schedule.own().filter(|_| cluster == here && changed.includes(&Topic::Schedule));
        // The feeds are indexes into the nodes, so both come from one view.
        let owners = self.schedule.owners();
        let streams = self.catalog.all();
        let copied =
            streams.iter().filter(|stream| !stream.deleted && stream.tree.parents.get(cluster) == Some(here));
        let changed_streams = streams.iter().filter(|stream| changed.includes(&Topic::Stream(stream.id)));
        let reports = self.routing.reports(|name| changed.includes(&Topic::Report(name.clone())));
        let statements = changed_streams
            .clone()
            .map(|stream| Statement::from(&**stream))
            .chain(topology.cloned().map(Statement::Topology))
            .chain(
                reports.iter().map(|(cluster, report)| Statement::Report(cluster.clone(), report.clone())),
            );
        MetadataChanges {
            signed: self.signatures.of(statements),
            revocations: if changed.includes(&Topic::Revocations) {
                self.revocations.all()
            } else {
                Vec::new()
            },
            cluster: here.clone(),
            revision: changed.revision,
            topology: topology.cloned(),
            streams: changed_streams.map(|stream| Definition::clone(stream).into()).collect(),
            reports,
            schedule: schedule.map(|schedule| schedule.list()),
            nodes: owners.view().nodes().iter().map(Sender::from).collect(),
            feeds: copied
                .map(|stream| (stream.id, owners.senders(Shards::of(stream, here), cluster)))
                .collect(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::{Bench, name, stream};

    #[tokio::test]
    async fn a_child_gets_each_definition_once_and_its_feeds_every_time() {
        let bench = Bench::sole();
        let publisher = Publisher::new(
            bench.changes.clone(),
            bench.catalog.clone(),
            bench.routing.clone(),
            bench.schedule.clone(),
            bench.signatures(),
            bench.revocations().await,
        );
        let mut stream = stream(1, "a");
        stream.tree.parents.insert(name("b"), name("a"));
        bench.membership.stand_alone().await;
        bench.reconciler().lock().await.add(&stream, || Ok(true)).await.unwrap();
        let first = publisher.changes_for(&name("b"), None);
        let second = publisher.changes_for(&name("b"), Some(first.revision));
        assert!(second.streams.is_empty() && second.feeds[&stream.id][0].is_some());
        assert_eq!(first.streams, [stream.into()]);
        assert!(publisher.changes_for(&name("c"), None).feeds.is_empty());
    }
}
