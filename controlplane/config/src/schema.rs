//! The keys of a node's config file, and their defaults. docs/config.md describes each key.

use crate::{
    cgroup::Limits,
    kafka::Kafka,
    paths,
    port::{Port, PortKind},
    resolved::Resolved,
    security::{Quotas, Security},
    values::{Size, duration, listen, status_listen},
};
use anyhow::{Context, Result};
use serde::Deserialize;
use std::{
    collections::BTreeMap,
    net::{Ipv4Addr, SocketAddr},
    path::PathBuf,
    time::Duration,
};
use tailcast_api::Topology;
use tailcast_engine::Rates;
use tailcast_hugepages::{Backing, PAGE_BYTES};
use tailcast_proto::{
    Name,
    placement::{Replicas, Role},
};
use tailcast_verbs::Choice;

/// Where the package keeps the node's config, and the user that it runs the node as.
pub const PACKAGED: &str = "/etc/tailcast/tailcast.toml";
pub const SERVICE_USER: &str = "tailcast";
pub(crate) const ALL_ROLES: [Role; 6] =
    [Role::Ingest, Role::Writer, Role::Reader, Role::Scheduler, Role::DataCache, Role::MetadataCache];

#[derive(Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    pub node: Name,
    pub cluster: Name,
    #[serde(deserialize_with = "listen")]
    pub listen: SocketAddr,
    pub advertise: Option<String>,
    pub advertise_loops: Option<String>,
    /// What those two stand for, once they have been looked up.
    #[serde(skip)]
    pub resolved: Resolved,
    #[serde(deserialize_with = "status_listen")]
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
    pub kafka: Kafka,
    pub security: Security,
    pub quotas: Quotas,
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
            advertise: None,
            advertise_loops: None,
            resolved: Resolved::default(),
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
            kafka: Kafka::default(),
            security: Security::default(),
            quotas: Quotas::default(),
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

pub(crate) fn allowed_cores() -> Vec<usize> {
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

#[derive(Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Cache {
    pub memory: Memory,
    pub(crate) page_size: Size,
    pub(crate) size: Option<Size>,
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
        let ram = system.totalram * u64::from(system.mem_unit);
        let default = match self.memory {
            Memory::Ordinary => Limits::current().memory_bytes().map_or(ram, |limit| limit.min(ram)) / 2,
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
    pub direct_io: bool,
    pub group_commit: bool,
    pub min_free: Size,
    pub read_rate: Size,
    pub scrub_rate: Size,
    #[serde(deserialize_with = "duration")]
    pub scrub_every: Duration,
}

impl Default for Disk {
    fn default() -> Self {
        Self {
            io: DiskIo::Auto,
            direct_io: true,
            group_commit: true,
            min_free: Size(0),
            read_rate: Size(1 << 30),
            scrub_rate: Size(32 << 20),
            scrub_every: Duration::from_secs(86_400),
        }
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

impl Config {
    /// The command line's data directory wins over the file's.
    pub fn with_data(self, data: Option<PathBuf>) -> Result<Self> {
        let data = data.map(|data| paths::resolve(&data, "".as_ref())).transpose().context("--data")?;
        Ok(Self { data: data.or(self.data), ..self })
    }

    /// Whether it is the config that the package's service runs with.
    pub fn is_packaged(&self) -> bool {
        self.path.as_deref() == Some(PACKAGED.as_ref())
    }

    /// Gossip uses the UDP port below the `listen` port, since the loops take that one and those above.
    pub fn gossip_address(&self) -> SocketAddr {
        let ip = self.resolved.get().gossip_ip.unwrap_or(self.listen.ip());
        SocketAddr::new(ip, self.listen.port().saturating_sub(1))
    }

    /// The address of the first loop. Port 0 lets the kernel choose one for each loop.
    pub fn port_address(&self) -> SocketAddr {
        let written = self.written_port_address();
        SocketAddr::new(self.resolved.get().loops_ip.unwrap_or(written.ip()), written.port())
    }

    pub(crate) fn written_port_address(&self) -> SocketAddr {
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
        let [disk_read, refill, catch_up] =
            [self.disk.read_rate, self.cache.repair_rate, self.copy.catch_up_rate]
                .map(|rate| rate.0 / loops as u64);
        Rates { disk_read, refill, catch_up }
    }

    pub fn replicas(&self) -> Replicas {
        Replicas { data: self.cache.replicas, metadata: self.cache.metadata_replicas }
    }

    pub fn mtu(&self) -> u16 {
        let is_loopback = self.port.kind == PortKind::Kernel && self.port_address().ip().is_loopback();
        self.port.mtu.unwrap_or(if is_loopback { 9000 } else { 1500 })
    }
}
