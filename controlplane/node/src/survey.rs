//! Asks other clusters what they know and have of streams, and which release they run.

use crate::{membership::Membership, provenance::Screen, routing::Routing};
use anyhow::{Result, bail};
use futures_util::future::join_all;
use std::{collections::BTreeMap, sync::Arc, time::Duration};
use tailcast_api::{AdminClient, Definition, Survey, SurveyRequest};
use tailcast_proto::Name;
use tokio::time::timeout;

/// For one server, which may have to open streams anew before it answers.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(4);
/// For a whole cluster, some of whose servers may be dead.
const CLUSTER_TIMEOUT: Duration = Duration::from_secs(9);
/// For a cluster whose link is known to be down.
const DOWN_TIMEOUT: Duration = Duration::from_secs(1);

pub enum Reply {
    Heard(Survey),
    /// Its node does not know the request.
    EarlierRelease,
    /// With the reason.
    Unreached(String),
}

impl Reply {
    pub fn survey(&self) -> Option<&Survey> {
        if let Self::Heard(survey) = self { Some(survey) } else { None }
    }

    fn is_of_earlier_release(&self) -> bool {
        matches!(self, Self::EarlierRelease | Self::Heard(Survey { has_epochs: false, .. }))
    }
}

/// Fails if one of the clusters could not honour `what`.
pub fn check_releases(replies: &BTreeMap<Name, Reply>, what: &str) -> Result<()> {
    match replies.iter().find(|(_, reply)| reply.is_of_earlier_release()) {
        Some((cluster, _)) => bail!(
            "cluster {cluster} has a node of an earlier release, which does not know of {what}; upgrade all of its nodes first"
        ),
        None => Ok(()),
    }
}

pub struct Surveyor {
    cluster: Name,
    membership: Arc<Membership>,
    routing: Arc<Routing>,
    screen: Arc<Screen>,
    admin: AdminClient,
}

impl Surveyor {
    pub fn new(
        cluster: Name,
        membership: Arc<Membership>,
        routing: Arc<Routing>,
        screen: Arc<Screen>,
        admin: AdminClient,
    ) -> Self {
        Self { cluster, membership, routing, screen, admin }
    }

    /// A node of this cluster whose release does not know of epochs.
    pub fn earlier_node(&self) -> Option<Name> {
        self.membership.view().nodes().iter().find(|node| !node.has_epochs).map(|node| node.name.clone())
    }

    /// The cluster takes those of `streams` that are newer than its own, and then answers. Definitions in its answer that
    /// are not believed are left out.
    pub async fn ask(&self, cluster: &Name, streams: Vec<Definition>) -> Reply {
        let Some(servers) = self.routing.servers_of(cluster) else {
            return Reply::Unreached("the topology does not have it".into());
        };
        let is_down = self.routing.own_report().down.contains(cluster);
        let request = SurveyRequest { cluster: self.cluster.clone(), streams };
        let asking =
            async { self.admin.to_cluster(cluster, &servers)?.survey(&request, ANSWER_TIMEOUT).await };
        match timeout(if is_down { DOWN_TIMEOUT } else { CLUSTER_TIMEOUT }, asking).await {
            Ok(Ok(Some(mut survey))) if survey.cluster == *cluster => {
                let signed = std::mem::take(&mut survey.signed);
                survey.definitions = self.screen.believed_streams(cluster, &survey.definitions, signed);
                Reply::Heard(survey)
            }
            Ok(Ok(Some(survey))) => Reply::Unreached(format!("its server is of cluster {}", survey.cluster)),
            Ok(Ok(None)) => Reply::EarlierRelease,
            Ok(Err(error)) => Reply::Unreached(error.to_string()),
            Err(_) => Reply::Unreached("it does not answer".into()),
        }
    }

    /// Asks all of `clusters` but this one, at once.
    pub async fn ask_all<'a>(
        &self,
        clusters: impl IntoIterator<Item = &'a Name>,
        streams: &[Definition],
    ) -> BTreeMap<Name, Reply> {
        let mut asking = Vec::new();
        for cluster in clusters.into_iter().filter(|cluster| **cluster != self.cluster) {
            asking.push(async move { (cluster.clone(), self.ask(cluster, streams.to_vec()).await) });
        }
        join_all(asking).await.into_iter().collect()
    }
}
