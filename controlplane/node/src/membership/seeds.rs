//! Asks the servers that a config names as this cluster's who they are. Gossip from a node with another secret or of
//! another cluster is only dropped, so this is how such a mistake gets a name.

use super::{
    registry::has_proof,
    roster::{Roster, RunId},
};
use crate::lock::lock;
use futures_util::future::join_all;
use std::{collections::BTreeMap, sync::Mutex, time::Duration};
use tailcast_api::{AdminClient, Error, with_port};
use tailcast_config::Config;

const PERIOD: Duration = Duration::from_secs(2);

/// Who answers at a server.
#[derive(Clone, PartialEq)]
pub enum Answer {
    Nobody,
    /// A node of our cluster, on our storage.
    Peer(RunId),
    /// Why it can never be a peer.
    Stranger(String),
}

/// Only a seed is expected to be of this cluster. The topology's file may be out of date.
pub async fn ask(admin: &AdminClient, config: &Config, server: &str) -> Answer {
    let is_seed = config.membership.seeds.iter().any(|seed| seed == server);
    let status = match async { admin.to(server)?.status().await }.await {
        Ok(status) => status,
        Err(Error::Denied(why)) if is_seed => {
            return Answer::Stranger(format!(
                "the seed {server} and this node do not trust each other ({why}); give every node of the cluster a `credential` from one authority, or none any"
            ));
        }
        Err(_) => return Answer::Nobody,
    };
    let cluster = &config.cluster;
    let run = RunId { name: status.node, instance: status.instance };
    match &config.storage {
        _ if status.cluster != *cluster && !is_seed => Answer::Nobody,
        _ if status.cluster != *cluster => Answer::Stranger(format!(
            "the seed {server} is a node of cluster {}, and this is one of cluster {cluster}; correct `membership.seeds` or `cluster`",
            status.cluster
        )),
        Some(storage) if has_proof(storage, &run).await => Answer::Peer(run),
        Some(storage) => Answer::Stranger(other_storage(&run, storage)),
        None => Answer::Peer(run),
    }
}

pub fn other_storage(run: &RunId, storage: &std::path::Path) -> String {
    format!(
        "node {} does not see the same storage as {}; mount one file system on all nodes and name it in `storage`",
        run.name,
        storage.display()
    )
}

/// The seeds, and the servers that the topology gives for this cluster, but for the node's own address.
pub fn servers(config: &Config) -> Vec<String> {
    let listed = config.topology.clusters.get(&config.cluster).into_iter().flatten();
    let mut servers: Vec<String> = config
        .membership
        .seeds
        .iter()
        .chain(listed)
        .filter(|server| !config.is_own_server(server))
        .cloned()
        .collect();
    servers.sort();
    servers.dedup();
    servers
}

/// The last answer of each server that is no member, and whether the one before was the same.
#[derive(Default)]
pub struct Seeds(Mutex<BTreeMap<String, (Answer, bool)>>);

impl Seeds {
    pub async fn watch(&self, admin: &AdminClient, config: &Config, roster: &Roster) {
        let watch_one = async |server: String| {
            loop {
                let is_member =
                    roster.members().values().any(|node| with_port(&server) == Some(node.server.to_string()));
                let answer = if is_member { Answer::Nobody } else { ask(admin, config, &server).await };
                self.note(&server, answer);
                tokio::time::sleep(PERIOD).await;
            }
        };
        join_all(servers(config).into_iter().map(watch_one)).await;
    }

    fn note(&self, server: &str, answer: Answer) {
        let answers = &mut lock(&self.0);
        let is_repeated = answers.get(server).is_some_and(|(last, _)| *last == answer);
        answers.insert(server.to_owned(), (answer, is_repeated));
    }

    /// Each answer, with its server.
    pub fn answers(&self) -> Vec<(String, Answer)> {
        lock(&self.0).iter().map(|(server, (answer, _))| (server.clone(), answer.clone())).collect()
    }

    /// Only those that were given twice, since one may have crossed a node's start or stop.
    pub fn lasting_answers(&self) -> Vec<(String, Answer)> {
        let answers = lock(&self.0);
        let lasting = answers.iter().filter(|(_, (_, is_repeated))| *is_repeated);
        lasting.map(|(server, (answer, _))| (server.clone(), answer.clone())).collect()
    }
}
