//! The running topology: the config's file until someone sets another, which is then stored and spreads.

use super::Topic;
use crate::{
    config::Config,
    node::{Node, json_file, storage::Storage},
};
use anyhow::{Context, Result, anyhow, ensure};
use std::{
    collections::BTreeMap,
    fs,
    path::{Path, PathBuf},
    sync::Arc,
};
use tailcast_api::{Alternative, Definition, Topology};
use tailcast_proto::Name;
use tailcast_tree::Graph;
use tokio::task::spawn_blocking;

const MAX_ALTERNATIVES: usize = 16;

pub struct Routes {
    pub topology: Topology,
    pub graph: Graph,
    /// The delay and the cost of each link of this cluster.
    pub links: BTreeMap<Name, (u64, u32)>,
}

fn check(topology: &Topology) -> Result<()> {
    topology.check().map_err(|(key, mistake)| anyhow!("the topology's `{key}`: {mistake}"))
}

/// The stored topologies, lowest first.
fn stored(directory: &Path) -> Result<Vec<PathBuf>> {
    let entries = fs::read_dir(directory).with_context(|| format!("cannot read {}", directory.display()))?;
    let mut paths: Vec<PathBuf> = entries.flatten().map(|entry| entry.path()).collect();
    paths.retain(|path| path.extension().is_some_and(|extension| extension == "json"));
    paths.sort_by(|a, b| a.file_stem().cmp(&b.file_stem()));
    Ok(paths)
}

impl Routes {
    fn new(topology: Topology, cluster: &Name) -> Self {
        let links =
            topology.neighbours(cluster).map(|(name, link)| (name.clone(), (link.delay_us, link.cost)));
        Self { links: links.collect(), graph: Graph::new(&topology), topology }
    }

    pub fn load(config: &Config, storage: &Storage) -> Result<Self> {
        let newest = stored(&storage.root.join("topology"))?.pop();
        let Some(topology) = newest.map(|path| json_file::load::<Topology>(&path)).transpose()?.flatten()
        else {
            return Ok(Self::new(config.topology.clone(), &config.cluster));
        };
        check(&topology).context("the stored topology is damaged; remove it, and it is learned again")?;
        if let Some(path) = config.topology_file.as_ref().map(|path| path.display())
            && topology.unversioned() != config.topology
        {
            let version = topology.version;
            tracing::warn!(
                "version {version} of the topology is in use, not {path}; to change that, run `tailcast topology set`"
            );
        }
        Ok(Self::new(topology, &config.cluster))
    }

    /// The other clusters that hold the stream: by the delay of the link, then its cost, then those with no link.
    pub fn alternatives(&self, stream: &Definition, here: &Name) -> Vec<Alternative> {
        let mut others: Vec<&Name> = stream.tree.parents.keys().chain([&stream.source]).collect();
        others.retain(|other| *other != here && !stream.tree.down.contains(other));
        others.sort_by_key(|other| self.links.get(other).copied().unwrap_or((u64::MAX, u32::MAX)));
        let alternative = |cluster: &Name| {
            Some(Alternative {
                cluster: cluster.clone(),
                servers: self.topology.clusters.get(cluster)?.clone(),
            })
        };
        others.into_iter().filter_map(alternative).take(MAX_ALTERNATIVES).collect()
    }
}

impl Node {
    /// Makes it the next version, on the envoy.
    pub async fn set_topology(&self, mut topology: Topology) -> Result<Topology> {
        check(&topology)?;
        let (cluster, view) = (&self.config.cluster, self.state().view.clone());
        ensure!(
            topology.clusters.contains_key(cluster),
            "the topology lacks cluster {cluster}; add it, or ask a server of another"
        );
        if let Some(envoy) = view.envoy().filter(|_| !view.is_envoy()) {
            return Ok(self.caller.at(envoy.server).set_topology(&topology).await?);
        }
        (topology.version, topology.author) =
            (self.state().routes.topology.version.saturating_add(1), Some(cluster.clone()));
        ensure!(
            self.adopt_topology(topology.clone()).await?,
            "the topology was changed meanwhile; look at it and try again"
        );
        Ok(topology)
    }

    /// Returns whether it outranks ours, and so has replaced it.
    pub async fn adopt_topology(&self, topology: Topology) -> Result<bool> {
        let is_news = |topology: &Topology, known: &Routes| {
            topology.version > 0 && topology.rank() > known.topology.rank()
        };
        if !is_news(&topology, &self.state().routes) {
            return Ok(false);
        }
        let (directory, cluster) = (self.storage.root.join("topology"), self.config.cluster.clone());
        let storing = move || {
            check(&topology)?;
            let author = topology.author.as_ref().map_or("", Name::as_str);
            json_file::create(
                &directory.join(format!("{:020}-{author}.json", topology.version)),
                &topology,
                0o666,
            )?;
            // One older stays, for a node that has just listed the directory.
            stored(&directory)?.iter().rev().skip(2).for_each(|old| drop(fs::remove_file(old)));
            anyhow::Ok(Routes::new(topology, &cluster))
        };
        let (routes, state) = (spawn_blocking(storing).await??, &mut *self.state());
        let is_news = is_news(&routes.topology, &state.routes);
        if is_news {
            tracing::info!("version {} of the topology is in use", routes.topology.version);
            state.routes = Arc::new(routes);
            self.announce(state, Topic::Topology);
        }
        Ok(is_news)
    }
}
