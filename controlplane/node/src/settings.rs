//! The config as last read, which SIGHUP reads again.

use crate::{lock::lock, loops::Loops};
use anyhow::{Context, Result, ensure};
use std::{
    collections::BTreeSet,
    sync::{Arc, Mutex},
};
use tailcast_api::Topology;
use tailcast_config::Config;
use tailcast_engine::Command;

/// The keys that a running node takes up, by how they begin.
const LIVE: [&str; 12] = [
    "quotas.",
    "disk.min_free",
    "security.require_signatures",
    "security.topology_from",
    "security.promotions_from",
    "security.allowed_hosts",
    "autoscale.",
    "scheduler.",
    "disk.read_rate",
    "disk.scrub_",
    "cache.repair_rate",
    "copy.catch_up_rate",
];

pub struct Settings {
    at_start: Arc<Config>,
    loops: Arc<Loops>,
    current: Mutex<Arc<Config>>,
    problem: Mutex<Option<String>>,
}

impl Settings {
    pub fn new(config: Arc<Config>, loops: Arc<Loops>) -> Self {
        Self { current: Mutex::new(config.clone()), at_start: config, loops, problem: Mutex::default() }
    }

    /// Only its live keys count.
    pub fn current(&self) -> Arc<Config> {
        lock(&self.current).clone()
    }

    /// Why the last reload did not take full effect.
    pub fn problem(&self) -> Option<String> {
        lock(&self.problem).clone()
    }

    /// `running` is the topology in use.
    pub async fn reload(&self, running: &Topology) {
        let problem = self.apply(running).await.err().map(|error| format!("{error:#}"));
        match &problem {
            Some(problem) => tracing::error!("{problem}"),
            None => tracing::info!("reloaded the config"),
        }
        *lock(&self.problem) = problem;
    }

    async fn apply(&self, running: &Topology) -> Result<()> {
        let Some(path) = self.at_start.path.clone() else { return Ok(()) };
        let loading = tokio::task::spawn_blocking(move || tailcast_config::load(&path));
        let new = Arc::new(loading.await?.context("the config was not reloaded")?);
        let old = &self.at_start;
        self.loops.send_all(|| Command::Rates(new.rates(self.loops.count()))).await;
        *lock(&self.current) = new.clone();
        let changed =
            new.keys.keys().chain(old.keys.keys()).filter(|key| new.keys.get(*key) != old.keys.get(*key));
        let fixed: BTreeSet<&str> = changed
            .map(String::as_str)
            .filter(|key| !LIVE.iter().any(|live| key.starts_with(live)))
            .collect();
        let keys = Vec::from_iter(fixed).join("`, `");
        ensure!(keys.is_empty(), "the config has changed in `{keys}`; restart the node to take that up");
        let topology = running.unversioned();
        ensure!(
            new.topology_file.is_none() || new.topology == topology || new.topology == old.topology,
            "the topology file has changed; give it to all clusters with `tailcast topology set {}`, and reload",
            new.topology_file.as_deref().map(tailcast_config::units::shell_word).unwrap_or_default()
        );
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_reload_applies_live_keys_and_names_those_that_need_a_restart() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let settings = Settings::new(tailcast_config::load(file.path()).unwrap().into(), Loops::fake().0);
        std::fs::write(&file, "cluster = \"b\"\nscheduler.starts_per_second = 7").unwrap();
        settings.reload(&Topology::default()).await;
        assert_eq!(settings.current().scheduler.starts_per_second, 7);
        assert!(settings.problem().unwrap().contains("changed in `cluster`;"));
    }
}
