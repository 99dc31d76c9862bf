//! The nodes that should be members and are not: the dead, the unheard and the misconfigured.

use super::{
    registry::Registry,
    roster::{Absent, RunId, unheard},
    seeds::{self, Answer, Seeds},
};
use crate::storage::Storage;
use anyhow::{Result, bail, ensure};
use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Instant,
};
use tailcast_api::{AdminClient, ListedNode, Load, NodeAccess, NodeStatus, Order};
use tailcast_config::Config;
use tailcast_proto::{Name, placement::Duty};

pub struct Absentees {
    config: Arc<Config>,
    own: RunId,
    registry: Arc<Registry>,
    seeds: Seeds,
    has_met: AtomicBool,
}

impl Absentees {
    /// Begins to ask the seeds. A sole node never enters the registry, which then stays empty.
    pub fn start(
        config: Arc<Config>,
        storage: Arc<Storage>,
        node: &NodeAccess,
        admin: AdminClient,
    ) -> Arc<Self> {
        let absentees = Arc::new(Self {
            config,
            own: node.into(),
            registry: Arc::new(Registry::new(storage, node)),
            seeds: Seeds::default(),
            has_met: AtomicBool::new(false),
        });
        let this = absentees.clone();
        tokio::spawn(async move { this.seeds.watch(&admin, &this.config, this.registry.roster()).await });
        absentees
    }

    pub(super) fn registry(&self) -> &Arc<Registry> {
        &self.registry
    }

    pub(super) fn seeds(&self) -> &Seeds {
        &self.seeds
    }

    pub(super) fn set_members(&self, members: &[NodeAccess]) {
        self.has_met.fetch_or(members.len() > 1, Ordering::Relaxed);
        self.registry.roster().set_members(members);
    }

    pub(super) fn absent(&self) -> Vec<Absent> {
        self.registry.roster().absent(Instant::now())
    }

    /// The `live` nodes and the dead ones, by name.
    pub fn list_with(&self, live: Vec<NodeStatus>) -> Vec<ListedNode> {
        let dead = |Absent { name, server, .. }| NodeStatus {
            name,
            server,
            order: Order::Serve,
            duty: Duty::Standby,
            roles: Vec::new(),
            load: Load::default(),
        };
        let live = live.into_iter().map(|node| ListedNode { node, is_dead: false });
        let dead = self.absent().into_iter().map(|absent| ListedNode { node: dead(absent), is_dead: true });
        let mut nodes: Vec<ListedNode> = live.chain(dead).collect();
        nodes.sort_by(|a, b| a.node.name.cmp(&b.node.name));
        nodes.dedup_by(|a, b| a.node.name == b.node.name);
        nodes
    }

    pub fn problems(&self) -> Vec<String> {
        let mut problems: Vec<String> = self.absent().iter().map(Absent::problem).collect();
        let roster = self.registry.roster();
        let members = roster.members();
        let answers = self.seeds.lasting_answers();
        for (server, answer) in &answers {
            match answer {
                Answer::Stranger(why) => problems.push(why.clone()),
                // One with an entry is among the absent.
                Answer::Peer(run)
                    if *run != self.own && !members.contains_key(run) && roster.entry(run).is_none() =>
                {
                    problems.push(self.apart(run, server));
                }
                Answer::Peer(_) | Answer::Nobody => {}
            }
        }
        if problems.is_empty() && !self.has_met.load(Ordering::Relaxed) {
            problems.extend(self.silent_seeds(&answers));
        }
        problems
    }

    fn apart(&self, run: &RunId, server: &str) -> String {
        match self.config.storage {
            Some(_) => unheard(&run.name, server),
            None => format!(
                "node {} at {server} is of cluster {} too, and shares nothing with this one; give both one `storage`, or each its own `cluster`",
                run.name, self.config.cluster
            ),
        }
    }

    fn silent_seeds(&self, answers: &[(String, Answer)]) -> Option<String> {
        let is_seed = |server: &String| self.config.membership.seeds.contains(server);
        let silent = answers.iter().filter(|(server, answer)| is_seed(server) && *answer == Answer::Nobody);
        let silent: Vec<&str> = silent.map(|(server, _)| server.as_str()).collect();
        (!silent.is_empty()).then(|| {
            format!(
                "this node is alone, and no node answers at {}; start one there, or correct `membership.seeds` and restart this one",
                silent.join(", ")
            )
        })
    }

    /// Has the cluster forget a dead node. It may still start again, and is then a member as before.
    pub async fn remove(&self, name: &Name) -> Result<()> {
        let is_member = self.registry.roster().members().keys().any(|member| member.name == *name);
        ensure!(
            !is_member && *name != self.own.name,
            "node {name} is live; stop it first, after `tailcast node drain {name}` if other nodes are to take over"
        );
        match self.absent().into_iter().find(|absent| absent.name == *name) {
            None => bail!("the cluster has no node {name}; see `tailcast node list`"),
            Some(absent) if absent.is_running => {
                bail!("node {name} still runs on this storage; stop it first")
            }
            Some(_) => self.registry.remove(name).await?,
        }
        tracing::info!("node {name} was removed");
        Ok(())
    }

    /// This node stops for good, so the others are not to miss it.
    pub async fn withdraw(&self) {
        self.registry.withdraw().await;
    }

    pub(super) fn other_storage(&self, run: &RunId) -> String {
        seeds::other_storage(run, self.registry.storage().root())
    }
}
