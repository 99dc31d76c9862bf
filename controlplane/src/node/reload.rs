//! Reading the config again, on SIGHUP.

use super::Node;
use crate::{config::Config, systemd};
use anyhow::{Context, Result, ensure};
use std::{collections::BTreeSet, sync::Arc};
use tailcast_engine::Command;

/// The keys that a running node takes up, by how they begin.
const LIVE: [&str; 5] =
    ["autoscale.", "scheduler.", "disk.read_rate", "cache.repair_rate", "copy.catch_up_rate"];

impl Node {
    /// The config as last read. Only its live keys count.
    pub fn settings(&self) -> Arc<Config> {
        self.state().reloaded.clone().unwrap_or_else(|| self.config.clone())
    }

    pub async fn reload(&self) {
        systemd::reloading();
        let problem = self.take_up_config().await.err().map(|error| format!("{error:#}"));
        match &problem {
            Some(problem) => tracing::error!("{problem}"),
            None => tracing::info!("reloaded the config"),
        }
        self.state().config_problem = problem;
        systemd::ready(&self.greeting().await.unwrap_or_default());
    }

    async fn take_up_config(&self) -> Result<()> {
        let Some(path) = self.config.path.clone() else { return Ok(()) };
        let loading = tokio::task::spawn_blocking(move || Config::load(&path));
        let (new, old) = (Arc::new(loading.await?.context("the config was not reloaded")?), &self.config);
        self.loops.send_all(|| Command::Rates(new.rates(self.loops.count()))).await;
        self.state().reloaded = Some(new.clone());
        let changed =
            new.keys.keys().chain(old.keys.keys()).filter(|key| new.keys.get(*key) != old.keys.get(*key));
        let fixed: BTreeSet<&str> = changed
            .map(String::as_str)
            .filter(|key| !LIVE.iter().any(|live| key.starts_with(live)))
            .collect();
        let keys = Vec::from_iter(fixed).join("`, `");
        ensure!(keys.is_empty(), "the config has changed in `{keys}`; restart the node to take that up");
        let topology = self.state().routes.topology.unversioned();
        ensure!(
            new.topology_file.is_none() || new.topology == topology || new.topology == old.topology,
            "the topology file has changed; give it to all clusters with `tailcast topology set`, and reload"
        );
        Ok(())
    }
}
