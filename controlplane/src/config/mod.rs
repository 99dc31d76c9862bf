//! A node's config file. docs/config.md describes each key.

pub mod agent;
mod check;
pub mod links;
mod source;
#[cfg(test)]
mod tests;
pub mod topology;

use crate::{process::after_predecessor, units};
use anyhow::{Context, Result, ensure};
use ipnet::IpNet;
use serde::{Deserialize, Deserializer, de::Error};
use source::Source;
use std::{
    collections::BTreeMap,
    net::{IpAddr, Ipv4Addr, SocketAddr},
    path::{Path, PathBuf},
    time::Duration,
};
use tailcast_api::Topology;
use tailcast_engine::Rates;
use tailcast_proto::{
    Name,
    placement::{Replicas, Role},
};

use tailcast_hugepages::{Backing, PAGE_BYTES, Pool, PoolError};
use tailcast_verbs::Choice;

const MAX_MIB: u64 = 4;
/// Where the package keeps the node's config, and the user that it runs the node as.
pub const PACKAGED: &str = "/etc/tailcast/tailcast.toml";
pub const SERVICE_USER: &str = "tailcast";
const ALL_ROLES: [Role; 6] =
    [Role::Ingest, Role::Writer, Role::Reader, Role::Scheduler, Role::DataCache, Role::MetadataCache];

#[derive(Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    pub node: Name,
    pub cluster: Name,
    pub listen: SocketAddr,
    pub status_listen: Option<SocketAddr>,
    pub credential: Option<PathBuf>,
    pub allow_unauthenticated: bool,
    pub data: Option<PathBuf>,
    pub storage: Option<PathBuf>,
    pub socket: Option<PathBuf>,
    pub rdma: Choice,
    pub roles: Vec<Role>,
    pub standby: bool,
    pub membership: Membership,
    pub autoscale: Autoscale,
    pub loops: Loops,
    pub port: Port,
    pub cache: Cache,
    pub disk: Disk,
    pub copy: Copying,
    pub scheduler: Scheduler,
    pub lab: Lab,
    #[serde(rename = "topology")]
    pub topology_file: Option<PathBuf>,
    /// What that file holds.
    #[serde(skip)]
    pub topology: Topology,
    /// The file that it came from, and the values that are written there, by their dotted keys.
    #[serde(skip)]
    pub path: Option<PathBuf>,
    #[serde(skip)]
    pub keys: BTreeMap<String, toml::Value>,
}

impl Default for Config {
    fn default() -> Self {
        let local: Name = "local".parse().expect("a valid name");
        Self {
            node: rustix::system::uname()
                .nodename()
                .to_string_lossy()
                .parse()
                .unwrap_or_else(|_| local.clone()),
            cluster: local,
            listen: (Ipv4Addr::LOCALHOST, tailcast_api::DEFAULT_PORT).into(),
            credential: None,
            status_listen: None,
            path: None,
            keys: BTreeMap::new(),
            allow_unauthenticated: false,
            data: None,
            storage: None,
            socket: None,
            rdma: Choice::Auto,
            roles: ALL_ROLES.into(),
            standby: false,
            membership: Membership::default(),
            autoscale: Autoscale::default(),
            loops: Loops::default(),
            port: Port::default(),
            cache: Cache::default(),
            disk: Disk::default(),
            copy: Copying::default(),
            scheduler: Scheduler::default(),
            lab: Lab::default(),
            topology_file: None,
            topology: Topology::default(),
        }
    }
}

#[derive(Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Membership {
    pub seeds: Vec<String>,
    #[serde(deserialize_with = "duration")]
    pub dead_after: Duration,
}

impl Default for Membership {
    fn default() -> Self {
        Self { seeds: Vec::new(), dead_after: Duration::from_secs(3) }
    }
}

#[derive(Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Autoscale {
    pub bytes_per_second: Size,
    pub requests_per_second: u64,
    pub min_nodes: Option<usize>,
    #[serde(deserialize_with = "duration")]
    pub release_after: Duration,
}

impl Default for Autoscale {
    /// The thresholds are the paper's: 4 Gbps and 400,000 requests a second.
    fn default() -> Self {
        Self {
            bytes_per_second: Size(500_000_000),
            requests_per_second: 400_000,
            min_nodes: None,
            release_after: Duration::from_secs(300),
        }
    }
}

#[derive(Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Loops {
    pub cores: Vec<usize>,
    pub polling: Polling,
}

impl Default for Loops {
    fn default() -> Self {
        // The first cores are the ones that the kernel favours for its own work.
        Self { cores: allowed_cores().pop().into_iter().collect(), polling: Polling::Adaptive }
    }
}

fn allowed_cores() -> Vec<usize> {
    core_affinity::get_core_ids().unwrap_or_default().into_iter().map(|core| core.id).collect()
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Polling {
    Busy,
    Adaptive,
}

impl From<Polling> for tailcast_net::poll::Polling {
    fn from(polling: Polling) -> Self {
        if polling == Polling::Busy { Self::Busy } else { Self::Adaptive }
    }
}

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Port {
    pub kind: PortKind,
    #[serde(deserialize_with = "address")]
    pub address: Option<IpNet>,
    pub udp_port: Option<u16>,
    pub mtu: Option<u16>,
    pub device: Option<String>,
    pub gateway: Option<Ipv4Addr>,
    pub eal_args: Vec<String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum PortKind {
    #[default]
    Kernel,
    Dpdk,
}

#[derive(Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Cache {
    pub memory: Memory,
    page_size: Size,
    size: Option<Size>,
    pub stream_quota: Size,
    pub replicas: usize,
    pub metadata_replicas: usize,
    pub repair_rate: Size,
    #[serde(deserialize_with = "duration")]
    pub lifetime: Duration,
}

impl Default for Cache {
    fn default() -> Self {
        Self {
            memory: Memory::Ordinary,
            size: None,
            page_size: Size(PAGE_BYTES),
            stream_quota: Size(64 << 20),
            replicas: 3,
            metadata_replicas: 3,
            repair_rate: Size(64 << 20),
            lifetime: Duration::from_secs(60),
        }
    }
}

impl Cache {
    /// Ordinary memory is taken only as it is written, so its default can be generous.
    pub fn bytes(&self) -> u64 {
        let system = rustix::system::sysinfo();
        let default = match self.memory {
            Memory::Ordinary => system.totalram * u64::from(system.mem_unit) / 2,
            Memory::Hugetlb => 1 << 30,
        };
        self.size.map_or(default, |size| size.0)
    }

    pub fn backing(&self) -> Backing {
        match self.memory {
            Memory::Ordinary => Backing::Ordinary,
            Memory::Hugetlb if self.page_size.0 == PAGE_BYTES => Backing::Hugetlb,
            Memory::Hugetlb => Backing::Gigantic,
        }
    }

    pub fn pool(&self) -> Result<Pool, PoolError> {
        after_predecessor(|| Pool::new(self.backing(), self.bytes()))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Memory {
    Ordinary,
    Hugetlb,
}

#[derive(Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Disk {
    pub io: DiskIo,
    pub read_rate: Size,
}

impl Default for Disk {
    fn default() -> Self {
        Self { io: DiskIo::Auto, read_rate: Size(1 << 30) }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum DiskIo {
    Auto,
    IoUring,
    Threads,
}

#[derive(Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Copying {
    pub catch_up_rate: Size,
}

impl Default for Copying {
    fn default() -> Self {
        Self { catch_up_rate: Size(64 << 20) }
    }
}

#[derive(Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Scheduler {
    pub starts_per_second: u32,
}

impl Default for Scheduler {
    fn default() -> Self {
        Self { starts_per_second: 200 }
    }
}

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Lab {
    pub links: Option<PathBuf>,
}

/// Bytes, given as a number or as text with a unit.
#[derive(Clone, Copy, Debug)]
pub struct Size(pub u64);

impl<'de> Deserialize<'de> for Size {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = match toml::Value::deserialize(deserializer)? {
            toml::Value::String(text) => text,
            other => other.to_string(),
        };
        units::parse_size(&text).map(Self).map_err(D::Error::custom)
    }
}

fn duration<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Duration, D::Error> {
    let value = toml::Value::deserialize(deserializer)?;
    units::parse_duration(&value.as_str().map_or_else(|| value.to_string(), String::from))
        .map_err(D::Error::custom)
}

fn address<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<IpNet>, D::Error> {
    let text = String::deserialize(deserializer)?;
    let parsed = text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
    parsed.map(Some).map_err(|_| {
        D::Error::custom(format!("{text:?} is not an IP address such as 192.0.2.5 or 192.0.2.5/24"))
    })
}

impl Config {
    /// Reads and checks a config file. Relative paths in it start from its directory.
    pub fn load(path: &Path) -> Result<Self> {
        let mut config = source::load(path, "config", MAX_MIB, Self::parse)?;
        let Self { credential, data, storage, socket, topology_file, lab, .. } = &mut config;
        for relative in
            [credential, data, storage, socket, topology_file, &mut lab.links].into_iter().flatten()
        {
            *relative = path.parent().unwrap_or(path).join(&*relative);
        }
        if let Some(path) = &config.topology_file {
            config.topology = topology::load(path)?;
            let (cluster, path) = (&config.cluster, path.display());
            ensure!(
                config.topology.clusters.contains_key(cluster),
                "{path} lacks this node's cluster, {cluster}; add it to `clusters`"
            );
        }
        Ok(Self { path: Some(path.into()), ..config })
    }

    pub fn parse(bytes: &[u8]) -> Result<Self, String> {
        let source = Source::decode(bytes);
        let config = Self { keys: source.keys(), ..source.deserialize()? };
        check::check(&config).map_err(|(key, mistake)| source.blame(key, &mistake))?;
        Ok(config)
    }

    /// The command line's data directory wins over the file's.
    pub fn with_data(self, data: Option<PathBuf>) -> Self {
        Self { data: data.or(self.data), ..self }
    }

    /// The address of the first loop. Port 0 lets the kernel choose one for each loop.
    pub fn port_address(&self) -> SocketAddr {
        let ip = self.port.address.map_or(self.listen.ip(), |address| address.addr());
        (ip, self.port.udp_port.unwrap_or(self.listen.port())).into()
    }

    pub fn data_directory(&self) -> Result<PathBuf> {
        let set = |name| std::env::var_os(name).map(PathBuf::from).filter(|path| path.is_absolute());
        let default = || {
            Some(set("XDG_DATA_HOME").or_else(|| Some(set("HOME")?.join(".local/share")))?.join("tailcast"))
        };
        let root = self.data.clone().or_else(default);
        Ok(std::path::absolute(
            root.context("there is no home directory to keep data in; choose a directory with --data")?,
        )?)
    }

    /// Each loop's share.
    pub fn rates(&self, loops: usize) -> Rates {
        let [disk_read, repair, catch_up] =
            [self.disk.read_rate, self.cache.repair_rate, self.copy.catch_up_rate]
                .map(|rate| rate.0 / loops as u64);
        Rates { disk_read, repair, catch_up }
    }

    pub fn replicas(&self) -> Replicas {
        Replicas { data: self.cache.replicas, metadata: self.cache.metadata_replicas }
    }

    pub fn mtu(&self) -> u16 {
        let is_loopback = self.port.kind == PortKind::Kernel && self.port_address().ip().is_loopback();
        self.port.mtu.unwrap_or(if is_loopback { 9000 } else { 1500 })
    }
}
