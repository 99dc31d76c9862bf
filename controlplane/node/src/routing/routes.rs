//! The running topology: the config's file until someone sets another, which is then stored and spreads.

use crate::storage::{Storage, Urgency};
use anyhow::{Context, Result, anyhow};
use std::{
    collections::BTreeMap,
    fs,
    path::{Path, PathBuf},
};
use tailcast_api::{Alternative, Definition, Topology};
use tailcast_config::Config;
use tailcast_proto::Name;
use tailcast_service::json_file;
use tailcast_tree::Graph;

const MAX_ALTERNATIVES: usize = 16;

pub struct Routes {
    topology: Topology,
    graph: Graph,
    /// The delay and the cost of each link of this cluster.
    links: BTreeMap<Name, (u64, u32)>,
}

pub fn check_topology(topology: &Topology) -> Result<()> {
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

fn newest(directory: &Path) -> Result<Option<Topology>> {
    let Some(path) = stored(directory)?.pop() else { return Ok(None) };
    let damaged = || {
        format!(
            "{} is damaged; remove it, and the topology is learned from the neighbours or can be set again",
            path.display()
        )
    };
    let topology = match json_file::load::<Topology>(&path) {
        Err(error) if error.is::<serde_json::Error>() => return Err(anyhow!(damaged())),
        loaded => loaded?,
    };
    topology.iter().try_for_each(check_topology).with_context(damaged)?;
    Ok(topology)
}

/// Fails if the topology that is stored in `directory` would keep a node from starting.
pub fn check_stored_topology(directory: &Path) -> Result<()> {
    if directory.exists() { newest(directory).map(drop) } else { Ok(()) }
}

impl Routes {
    fn new(topology: Topology, cluster: &Name) -> Self {
        let links =
            topology.neighbours(cluster).map(|(name, link)| (name.clone(), (link.delay_us, link.cost)));
        Self { links: links.collect(), graph: Graph::new(&topology), topology }
    }

    pub fn load(config: &Config, storage: &Storage) -> Result<Self> {
        stored(&storage.topologies())?
            .last()
            .iter()
            .for_each(|path| drop(storage.own_files().remember_only(path)));
        let Some(topology) = newest(&storage.topologies())? else {
            return Ok(Self::new(config.topology.clone(), &config.cluster));
        };
        if let Some(path) = config.topology_file.as_ref().map(|path| tailcast_config::units::shell_word(path))
            && topology.unversioned() != config.topology
        {
            let version = topology.version;
            tracing::warn!(
                "version {version} of the topology is in use, not {path}; to change that, run `tailcast topology set {path}`"
            );
        }
        Ok(Self::new(topology, &config.cluster))
    }

    /// Checks the topology and adds it to the stored ones.
    pub(super) fn store(topology: Topology, cluster: &Name, storage: &Storage) -> Result<Self> {
        check_topology(&topology)?;
        let directory = &storage.topologies();
        let author = topology.author.as_ref().map_or("", Name::as_str);
        let path = directory.join(format!("{:020}-{author}.json", topology.version));
        storage.reserve().create(&path, &json_file::encode(1, &topology)?, Urgency::Routine)?;
        // Another node may have replaced it already.
        let _ = storage.own_files().remember_only(&path);
        // One older stays, for a node that has just listed the directory.
        stored(directory)?.iter().rev().skip(2).for_each(|old| drop(fs::remove_file(old)));
        Ok(Self::new(topology, cluster))
    }

    pub fn topology(&self) -> &Topology {
        &self.topology
    }

    pub fn graph(&self) -> &Graph {
        &self.graph
    }

    /// The clusters that this one has a link to.
    pub fn linked(&self) -> impl Iterator<Item = &Name> {
        self.links.keys()
    }

    pub(super) fn is_outranked_by(&self, topology: &Topology) -> bool {
        topology.version > 0 && topology.rank() > self.topology.rank()
    }

    /// The other clusters that hold the stream: by the delay of the link, then its cost, then those with no link.
    pub fn alternatives(&self, stream: &Definition, here: &Name) -> Vec<Alternative> {
        let mut others: Vec<&Name> = stream.tree.parents.keys().chain([&stream.source]).collect();
        others.retain(|other| *other != here && !stream.tree.down.contains(other));
        others.sort_by_key(|other| self.links.get(other).copied().unwrap_or((u64::MAX, u32::MAX)));
        // After a promotion, producers find the new source among them.
        if others.iter().skip(MAX_ALTERNATIVES).any(|other| **other == stream.source) {
            others[MAX_ALTERNATIVES - 1] = &stream.source;
        }
        let alternative = |cluster: &Name| {
            Some(Alternative {
                cluster: cluster.clone(),
                servers: self.topology.clusters.get(cluster)?.clone(),
            })
        };
        others.into_iter().filter_map(alternative).take(MAX_ALTERNATIVES).collect()
    }
}
