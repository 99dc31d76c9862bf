//! Where the experiments run: a lab on this machine, or real hosts. perf/inventory.toml describes the keys.

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};
use std::{
    path::{Path, PathBuf},
    process::Command,
};
use tailcast_api::{AdminClient, NodeStatus};
use tailcast_client::Via;
use tailcast_proto::Name;
use tailcast_trust::CredentialFile;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Inventory {
    pub credential: Option<PathBuf>,
    #[serde(default)]
    pub via: Route,
    #[serde(default = "whole")]
    pub rate_scale: f64,
    #[serde(default = "whole")]
    pub consumer_scale: f64,
    #[serde(default)]
    pub linger_ms: u64,
    pub kill: Vec<String>,
    pub start: Vec<String>,
    /// The source is first, and the leaf last.
    pub clusters: Vec<Cluster>,
}

fn whole() -> f64 {
    1.0
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Cluster {
    pub name: Name,
    pub server: String,
    /// For each host of consumers, the command that runs `tailcast-perf` there.
    pub consumers: Vec<Vec<String>>,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Route {
    #[default]
    Auto,
    Shm,
    Agent,
    Rdma,
    Net,
}

impl From<Route> for Via {
    fn from(route: Route) -> Self {
        match route {
            Route::Auto => Self::Auto,
            Route::Shm => Self::SharedMemory,
            Route::Agent => Self::Agent,
            Route::Rdma => Self::Rdma,
            Route::Net => Self::Network,
        }
    }
}

impl Inventory {
    pub fn load(path: &Path) -> Result<Self> {
        let bytes = std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
        let inventory: Self = toml::from_str(&encoding_rs::UTF_8.decode(&bytes).0)
            .with_context(|| path.display().to_string())?;
        let Self { clusters, kill, start, rate_scale, consumer_scale, .. } = &inventory;
        let commands = clusters.iter().flat_map(|cluster| &cluster.consumers).chain([kill, start]);
        ensure!(clusters.len() >= 2, "list a source and a leaf in `clusters`, at least");
        ensure!(
            clusters.iter().all(|cluster| !cluster.consumers.is_empty()),
            "give each cluster a host in `consumers`"
        );
        ensure!(
            commands.into_iter().all(|command| !command.is_empty()),
            "a command is empty; name its program"
        );
        ensure!(
            [rate_scale, consumer_scale].iter().all(|scale| (0.0001..=100.0).contains(*scale)),
            "use scales from 0.0001 to 100"
        );
        Ok(inventory)
    }

    pub fn leaf(&self) -> &Cluster {
        &self.clusters[self.clusters.len() - 1]
    }

    pub fn caller(&self, cluster: &Cluster) -> Result<AdminClient> {
        let file =
            self.credential.as_deref().map(CredentialFile::open).transpose().map_err(anyhow::Error::msg)?;
        Ok(AdminClient::new(&cluster.server)?.with_credential(file.map(Into::into)))
    }
}

/// Runs `kill` or `start` for each node, all at once.
pub async fn for_nodes(command: &[String], nodes: &[NodeStatus]) -> Result<()> {
    let spawn = |node: &NodeStatus| {
        let fill = |word: &String| node.fill_in(word);
        Command::new(fill(&command[0]))
            .args(command[1..].iter().map(fill))
            .spawn()
            .with_context(|| format!("cannot run {}", command[0]))
    };
    for mut child in nodes.iter().map(spawn).collect::<Result<Vec<_>>>()? {
        ensure!(
            tokio::task::spawn_blocking(move || child.wait()).await??.success(),
            "`{}` has failed",
            command.join(" ")
        );
    }
    Ok(())
}
