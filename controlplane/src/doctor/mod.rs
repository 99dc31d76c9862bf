//! Checks of a host against a config. They change nothing, and each finding that is not good has its remedy.

mod devices;
mod files;
mod finding;
mod limits;
mod peers;
mod port;
mod processors;

pub use finding::{Finding, Level};

use crate::host::{Needs, System};
use tailcast_config::{Config, PortKind};

pub async fn examine(system: &System, config: &Config) -> Vec<Finding> {
    let needs = Needs::of(system, [config]);
    let (credential, admin) = files::credential(config);
    let running = peers::own_node(&admin, config).await;
    let file = config.path.as_ref().map_or("the defaults".into(), |path| path.display().to_string());
    let mut findings =
        vec![Finding::ok("config", format!("{file}: node {} of cluster {}", config.node, config.cluster))];
    findings.extend(devices::hugepages(system, config, &needs, running.is_some()));
    findings.extend(devices::nics(system, config, &needs));
    findings.extend(running.is_none().then(|| devices::locked_memory(system, config, &needs)).flatten());
    findings.extend(running.is_none().then(|| port::capabilities(system, config, &needs)).flatten());
    findings
        .extend([port::xdp_interface(config), port::socket_buffers(system, config)].into_iter().flatten());
    // Many drivers restart their link when an XDP program comes or goes, and the host is using that link.
    let may_open_port = config.port.kind != PortKind::Xdp && !findings.iter().any(Finding::has_failed);
    findings.extend(processors::cores(system, config, &needs));
    findings.extend([devices::io_uring(config), devices::rdma(system, config), credential]);
    findings.extend(files::storage(config));
    findings.extend(limits::cgroup(config));
    findings.extend(processors::clock(system));
    findings.extend(peers::examine(&admin, config, running, may_open_port).await);
    findings
}

/// What the host lacks that a start would need. A node that `is_running` has its devices, and the package's service
/// prepares them before each start.
pub fn obstacles(config: &Config, is_running: bool) -> impl Iterator<Item = Finding> + use<> {
    let system = &System::default();
    let needs = &Needs::of(system, [config]);
    let mut findings = vec![devices::io_uring(config), devices::rdma(system, config)];
    findings.extend(processors::cores(system, config, needs));
    findings.extend(files::owners(config));
    findings.extend(port::xdp_interface(config));
    if !is_running && !config.is_packaged() {
        findings.extend(devices::hugepages(system, config, needs, false));
        findings.extend(devices::nics(system, config, needs));
        findings.extend(devices::locked_memory(system, config, needs));
        findings.extend(port::capabilities(system, config, needs));
    }
    findings.into_iter().filter(Finding::has_failed)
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
    let memory = devices::locked_memory(&system, config, &needs);
    let findings = devices::nics(&system, config, &needs).into_iter().chain(memory);
    findings.filter(Finding::has_failed).for_each(|failure| tracing::error!("{failure}"));
}
