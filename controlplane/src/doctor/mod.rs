//! Checks of a host against a config. They change nothing, and each finding that is not good has its remedy.

mod devices;
mod files;
mod peers;
mod processors;

use crate::{
    config::Config,
    host::{Needs, System},
};
use serde::Serialize;
use std::fmt;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Level {
    Ok,
    /// The node runs, but more slowly or less safely than it could.
    Warning,
    Failure,
}

#[derive(Debug, Serialize)]
pub struct Finding {
    pub check: &'static str,
    pub level: Level,
    pub finding: String,
    pub remedy: Option<String>,
}

impl Finding {
    fn ok(check: &'static str, finding: impl Into<String>) -> Self {
        Self { check, level: Level::Ok, finding: finding.into(), remedy: None }
    }

    fn warning(check: &'static str, finding: impl Into<String>, remedy: impl Into<String>) -> Self {
        Self { level: Level::Warning, remedy: Some(remedy.into()), ..Self::ok(check, finding) }
    }

    pub fn failure(check: &'static str, finding: impl Into<String>, remedy: impl Into<String>) -> Self {
        Self { level: Level::Failure, ..Self::warning(check, finding, remedy) }
    }

    /// For a message of ours, which has its remedy after the first semicolon.
    fn of_error(check: &'static str, level: Level, error: &str, otherwise: &str) -> Self {
        let (finding, remedy) = error.split_once("; ").unwrap_or((error, otherwise));
        Self { level, ..Self::warning(check, finding, remedy) }
    }

    fn has_failed(&self) -> bool {
        self.level == Level::Failure
    }
}

impl fmt::Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.finding)?;
        self.remedy.iter().try_for_each(|remedy| write!(f, "; {remedy}"))
    }
}

pub async fn examine(system: &System, config: &Config) -> Vec<Finding> {
    let (needs, (credential, caller)) = (Needs::of(system, [config]), files::credential(config));
    let running = peers::own_node(&caller, config).await;
    let source = config.path.as_ref().map_or("the defaults".into(), |path| path.display().to_string());
    let mut findings =
        vec![Finding::ok("config", format!("{source}: node {} of cluster {}", config.node, config.cluster))];
    findings.extend(devices::hugepages(system, &needs, running.is_some()));
    findings.extend(devices::nics(system, &needs));
    findings.extend(running.is_none().then(|| devices::locked_memory(system, &needs)).flatten());
    let may_open_port = !findings.iter().any(Finding::has_failed);
    findings.extend(processors::cores(system, config, &needs));
    findings.extend([devices::io_uring(config), devices::rdma(system, config), credential]);
    findings.extend(files::storage(config));
    findings.extend(processors::clock(system));
    findings.extend(peers::examine(&caller, config, running, may_open_port).await);
    findings
}

/// What would make the loops faster.
pub fn advice(system: &System, config: &Config) -> impl Iterator<Item = Finding> + use<> {
    let findings = processors::cores(system, config, &Needs::of(system, [config]));
    findings.into_iter().filter(|finding| finding.level != Level::Ok)
}

/// Before a node starts DPDK, whose own messages name no cause.
pub fn log_failures(config: &Config) {
    let system = System::default();
    let needs = Needs::of(&system, [config]);
    let findings = devices::nics(&system, &needs).into_iter().chain(devices::locked_memory(&system, &needs));
    findings.filter(Finding::has_failed).for_each(|failure| tracing::error!("{failure}"));
}
