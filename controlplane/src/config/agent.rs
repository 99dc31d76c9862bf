//! An agent's config file, which has some of a node's keys.

use super::{
    Cache, Config, Loops, MAX_MIB, Memory, Port, PortKind, Size, check, duration,
    source::{self, Source},
};
use serde::Deserialize;
use std::{
    path::{Path, PathBuf},
    time::Duration,
};

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct File {
    socket: Option<PathBuf>,
    loops: Loops,
    port: Port,
    cache: AgentCache,
}

#[derive(Deserialize)]
#[serde(default, deny_unknown_fields)]
struct AgentCache {
    memory: Memory,
    page_size: Size,
    size: Option<Size>,
    stream_quota: Size,
    #[serde(deserialize_with = "duration")]
    lifetime: Duration,
}

impl Default for AgentCache {
    fn default() -> Self {
        let Cache { memory, page_size, size, stream_quota, lifetime, .. } = Cache::default();
        Self { memory, page_size, size, stream_quota, lifetime }
    }
}

/// The node's other keys have their defaults.
pub fn load(path: &Path) -> anyhow::Result<Config> {
    let mut config = source::load(path, "config", MAX_MIB, parse)?;
    config.socket = config.socket.map(|socket| path.parent().unwrap_or(path).join(socket));
    Ok(config)
}

pub fn parse(bytes: &[u8]) -> Result<Config, String> {
    let source = Source::decode(bytes);
    let File { socket, loops, port, cache: AgentCache { memory, page_size, size, stream_quota, lifetime } } =
        source.deserialize()?;
    if port.kind == PortKind::Kernel
        && (port.address.is_some() || port.udp_port.is_some() || port.mtu.is_some())
    {
        return Err(source.blame(
            "port",
            "the kernel chooses an agent's address and MTU; set `kind = \"dpdk\"`, or remove them",
        ));
    }
    if loops.cores.len() != 1 {
        return Err(source.blame("loops.cores", "an agent has one loop; list one core"));
    }
    // Its port serves nothing, so any address will do.
    let cache = Cache { memory, page_size, size, stream_quota, lifetime, ..Cache::default() };
    let config = Config { socket, loops, port, cache, allow_unauthenticated: true, ..Config::default() };
    check::check(&config).map_err(|(key, mistake)| source.blame(key, &mistake))?;
    Ok(config)
}
