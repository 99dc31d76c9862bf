//! Asks the neighbours for their metadata changes. Definitions, the topology and reports pass from neighbour to
//! neighbour, and the same answer says which loops to copy from.

use crate::{
    catalog::Catalog,
    change_log::ChangeLog,
    membership::Membership,
    placement::ScheduleStore,
    provenance::{Screen, Statement},
    revocations::RevocationList,
    routing::Routing,
    streams::Editor,
};
use anyhow::{Result, ensure};
use std::{collections::BTreeMap, sync::Arc, time::Duration};
use tailcast_api::{AdminClient, MetadataChanges, Sender};
use tailcast_proto::Name;
use tailcast_schedule::Schedule;
use tokio::{sync::oneshot, time::sleep};

const RETRY: Duration = Duration::from_millis(250);
/// Changes that come closer together are taken as one.
const PAUSE: Duration = Duration::from_millis(10);

pub struct Follower {
    catalog: Arc<Catalog>,
    membership: Arc<Membership>,
    routing: Arc<Routing>,
    schedule: Arc<ScheduleStore>,
    editor: Arc<Editor>,
    screen: Arc<Screen>,
    revocations: Arc<RevocationList>,
    admin: AdminClient,
}

impl Follower {
    pub fn new(
        catalog: Arc<Catalog>,
        membership: Arc<Membership>,
        routing: Arc<Routing>,
        schedule: Arc<ScheduleStore>,
        editor: Arc<Editor>,
        (screen, revocations): (Arc<Screen>, Arc<RevocationList>),
        admin: AdminClient,
    ) -> Self {
        Self { catalog, membership, routing, schedule, editor, screen, revocations, admin }
    }

    /// The neighbours are known when it returns, so that the first status lists those not reached yet.
    pub fn start(self, changes: Arc<ChangeLog>) {
        self.choose_neighbours();
        tokio::spawn(Arc::new(self).run(changes));
    }

    fn choose_neighbours(&self) -> BTreeMap<Name, Vec<String>> {
        self.routing.choose_neighbours(&self.membership.view(), &self.catalog.live())
    }

    /// Keeps one task for each cluster that is to be followed.
    async fn run(self: Arc<Self>, changes: Arc<ChangeLog>) {
        let mut following = BTreeMap::<Name, (Vec<String>, oneshot::Receiver<()>)>::new();
        let mut seen = None;
        loop {
            seen = Some(changes.wait(seen, Duration::from_secs(3600)).await);
            let wanted = self.choose_neighbours();
            following.retain(|name, (servers, _)| wanted.get(name) == Some(servers));
            for (name, servers) in wanted {
                if let (false, Ok(admin)) =
                    (following.contains_key(&name), self.admin.to_cluster(&name, &servers))
                {
                    let (is_wanted, wants) = oneshot::channel();
                    tokio::spawn(self.clone().follow(name.clone(), admin, is_wanted));
                    following.insert(name, (servers, wants));
                }
            }
            sleep(self.catalog.pause(PAUSE)).await;
        }
    }

    /// It ends only between two answers, so that no change is left half made.
    async fn follow(self: Arc<Self>, name: Name, admin: AdminClient, mut is_wanted: oneshot::Sender<()>) {
        let mut seen = None;
        let here = self.catalog.cluster();
        let mut is_first = true;
        loop {
            let result = tokio::select! {
                biased;
                () = is_wanted.closed() => return,
                changes = admin.metadata_changes(here, seen) => changes,
            };
            let result = async {
                let changes = result?;
                ensure!(
                    changes.cluster == name,
                    "its server is of cluster {}; correct the topology",
                    changes.cluster
                );
                if name != *here {
                    admin.learn(changes.nodes.iter().filter_map(Sender::admin_address));
                }
                self.learn(changes).await
            };
            let result = result.await;
            let problem = result.as_ref().err().map(|error| format!("{error:#}"));
            match &problem {
                None if seen.is_none() && name != *here => {
                    tracing::info!("in touch with cluster {name}")
                }
                Some(problem) if seen.is_some() || is_first => tracing::warn!("cluster {name}: {problem}"),
                _ => {}
            }
            self.routing.set_problem(&name, problem);
            seen = result.ok();
            is_first = false;
            sleep(if seen.is_some() { self.catalog.pause(PAUSE) } else { RETRY }).await;
        }
    }

    /// Returns the revision to go on from. What cannot be saved does not hold up the rest.
    async fn learn(&self, changes: MetadataChanges) -> Result<u64> {
        let MetadataChanges {
            cluster,
            revision,
            topology,
            streams,
            reports,
            schedule,
            nodes,
            feeds,
            signed,
            revocations,
        } = changes;
        self.revocations.hear(revocations).await;
        let streams = streams.into_iter().filter_map(|offered| self.catalog.screen(&cluster, offered));
        let reports = reports.into_iter().map(|(cluster, report)| Statement::Report(cluster, report));
        let statements = topology.map(Statement::Topology).into_iter().chain(reports);
        let statements = statements.chain(streams.map(|stream| Statement::Stream(stream.into())));
        let believed = self.screen.believed(&cluster, statements.collect(), signed);
        if let Some(schedule) = schedule.filter(|_| cluster == *self.catalog.cluster()) {
            self.schedule.follow(Schedule::from(schedule));
        }
        self.routing.hear_neighbour(&cluster, nodes, feeds);
        let result = self.adopt(believed).await;
        self.adopt(self.screen.reconsider()).await.and(result).map(|()| revision)
    }

    async fn adopt(&self, statements: Vec<Statement>) -> Result<()> {
        let mut result = Ok(());
        for statement in statements {
            match statement {
                Statement::Topology(topology) => {
                    result = self.routing.adopt_topology(topology).await.and(result)
                }
                Statement::Report(cluster, report) => self.routing.merge_reports([(cluster, report)].into()),
                Statement::Stream(stream) => result = self.editor.adopt(&stream).await.and(result),
            }
        }
        result
    }
}
