//! An agent's config file, which has some of a node's keys.

use crate::{
    check,
    document::{self, Document, MAX_CONFIG_MIB},
    paths,
    port::{Port, PortKind},
    schema::{Cache, Config, Loops, Memory},
    values::{Size, duration},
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
    let mut config = document::load(path, "config", MAX_CONFIG_MIB, parse)?;
    config.socket = paths::of_key(config.socket.as_deref(), "socket", path)?;
    Ok(config)
}

pub fn parse(bytes: &[u8]) -> Result<Config, String> {
    let document = Document::decode(bytes);
    let File { socket, loops, port, cache: AgentCache { memory, page_size, size, stream_quota, lifetime } } =
        document.deserialize()?;
    if port.kind == PortKind::Kernel
        && (port.address.is_some() || port.udp_port.is_some() || port.mtu.is_some())
    {
        return Err(document.blame(
            "port",
            "the kernel chooses an agent's address and MTU; set `kind = \"dpdk\"` or `kind = \"xdp\"`, or remove them",
        ));
    }
    if port.kind == PortKind::Kernel && port.marks().dscp != 0 {
        return Err(
            document.blame("port.dscp", "an agent marks only what a DPDK or XDP port sends; remove this")
        );
    }
    if loops.cores.len() != 1 {
        return Err(document.blame("loops.cores", "an agent has one loop; list one core"));
    }
    // Its port serves nothing, so any address will do.
    let cache = Cache { memory, page_size, size, stream_quota, lifetime, ..Cache::default() };
    let config = Config { socket, loops, port, cache, allow_unauthenticated: true, ..Config::default() };
    check::check(&config).map_err(|(key, mistake)| document.blame(key, &mistake))?;
    Ok(config)
}
