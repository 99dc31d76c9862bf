//! Rules that a config must meet beyond the types of its values.

use crate::{
    cgroup::Limits,
    mistake::{Mistake, require},
    port::PortKind,
    schema::{ALL_ROLES, Config, Memory, Polling, allowed_cores},
    units::size,
};
use std::{
    net::{IpAddr, SocketAddr},
    time::Duration,
};
use tailcast_engine::MAX_LOOPS;
use tailcast_hugepages::PAGE_BYTES;
use tailcast_proto::limits::MAX_SHARDS;
use tailcast_verbs::Choice;

const OPEN: &str = "anyone who reaches this address could read, write and delete streams; set `credential`, or `allow_unauthenticated = true` to accept that";

pub fn check(config: &Config) -> Result<(), Mistake> {
    for (key, path) in [
        ("credential", &config.credential),
        ("data", &config.data),
        ("storage", &config.storage),
        ("socket", &config.socket),
        ("topology", &config.topology_file),
        ("lab.links", &config.lab.links),
    ] {
        let Some(text) = path.as_ref().map(|path| path.to_string_lossy()) else { continue };
        require(!text.is_empty(), key, "the path is empty; give one or leave the key out")?;
        require(
            !text.contains('\u{fffd}'),
            key,
            "the path is in an unknown code page; save the file as UTF-8",
        )?;
    }
    loops(config)?;
    config.check_advertised()?;
    port(config)?;
    let cache = &config.cache;
    let page_bytes = cache.backing().page_bytes();
    require(
        cache.page_size.0 == page_bytes,
        "cache.page_size",
        "use 2MiB, or with `memory = \"hugetlb\"`, 1GiB",
    )?;
    require(cache.bytes() >= page_bytes, "cache.size", format!("use {}MiB or more", page_bytes >> 20))?;
    if let (Memory::Hugetlb, Some(limit)) = (cache.memory, Limits::current().hugepage_bytes(page_bytes)) {
        let mistake = format!(
            "the cache takes {} of hugepages, and this process's cgroup allows {}; raise that limit, or lower this",
            size(cache.bytes()),
            size(limit)
        );
        require(cache.bytes() / page_bytes <= limit / page_bytes, "cache.size", mistake)?;
    }
    require(cache.stream_quota.0 >= PAGE_BYTES, "cache.stream_quota", "use 2MiB or more")?;
    require(cache.lifetime >= Duration::from_millis(100), "cache.lifetime", "use 100ms or more")?;
    require(config.disk.read_rate.0 >= 1 << 20, "disk.read_rate", "use 1MiB or more")?;
    require(
        !(1..1 << 20).contains(&config.disk.scrub_rate.0),
        "disk.scrub_rate",
        "use 1MiB or more, or 0 for no scrubbing",
    )?;
    require(config.disk.scrub_every >= Duration::from_millis(100), "disk.scrub_every", "use 100ms or more")?;
    require(
        !(1..64 << 10).contains(&cache.repair_rate.0),
        "cache.repair_rate",
        "use 64KiB or more, or 0 for no repair",
    )?;
    require(config.copy.catch_up_rate.0 >= 64 << 10, "copy.catch_up_rate", "use 64KiB or more")?;
    require(config.scheduler.starts_per_second > 0, "scheduler.starts_per_second", "use 1 or more")?;
    config.security.check(config.credential.is_some())?;
    require(
        !(config.security.require_sealed_reads && matches!(config.rdma, Choice::Named { .. })),
        "security.require_sealed_reads",
        "RDMA is not encrypted; remove the `rdma` key, or this one",
    )?;
    config.quotas.check(config.credential.is_some())?;
    kafka(config)?;
    cluster(config)
}

impl Config {
    /// The limits of the cgroup that a node starts within, and would go beyond under load.
    pub fn exceeded_limits(&self) -> Vec<String> {
        let limits = Limits::current();
        let cache_bytes = self.cache.bytes();
        let memory = limits
            .memory_bytes()
            .filter(|limit| self.cache.memory == Memory::Ordinary && cache_bytes >= *limit);
        let memory = memory.map(|limit| {
            format!(
                "the cache may grow to {}, and the kernel stops the node at its cgroup's limit of {}; lower `cache.size`, or raise that limit",
                size(cache_bytes),
                size(limit)
            )
        });
        let needed = self.loops.cores.len() as u64;
        let time = limits
            .millicores()
            .filter(|limit| self.loops.polling == Polling::Busy && *limit <= 1000 * needed);
        let time = time.map(|limit| {
            format!(
                "busy loops take {needed} of the {} cores that the node's cgroup allows, so the kernel pauses it again and again; use `loops.polling = \"adaptive\"`, or raise that limit",
                limit as f64 / 1e3
            )
        });
        memory.into_iter().chain(time).collect()
    }
}

pub fn kafka(config: &Config) -> Result<(), Mistake> {
    let kafka = &config.kafka;
    require(
        (1..=MAX_SHARDS).contains(&kafka.auto_create_shards),
        "kafka.auto_create_shards",
        format!("use 1 to {MAX_SHARDS}"),
    )?;
    require((1..=256).contains(&kafka.threads), "kafka.threads", "use 1 to 256")?;
    require(kafka.cache_size.0 >= 4 << 20, "kafka.cache_size", "use 4MiB or more")?;
    require(
        kafka.advertised(config.listen).is_some(),
        "kafka.advertise",
        "write the host at which clients reach this node, as \"HOST\" or \"HOST:PORT\"",
    )?;
    let Some(listen) = kafka.listen else { return Ok(()) };
    require(is_guarded(config, listen.ip()), "kafka.listen", OPEN)?;
    require(
        !listen.ip().is_unspecified() || kafka.advertise.is_some(),
        "kafka.listen",
        "clients must be told one address; write this host's here, or set `kafka.advertise`",
    )?;
    let is_taken = listen.port() != 0 && [Some(config.listen), config.status_listen].contains(&Some(listen));
    require(!is_taken, "kafka.listen", "the node's own API has this address; use another port, such as 9092")
}

fn is_guarded(config: &Config, ip: IpAddr) -> bool {
    ip.is_loopback() || config.credential.is_some() || config.allow_unauthenticated
}

fn cluster(config: &Config) -> Result<(), Mistake> {
    let membership = &config.membership;
    let autoscale = &config.autoscale;
    let are_known = !config.roles.is_empty() && config.roles.iter().all(|role| ALL_ROLES.contains(role));
    require(
        are_known,
        "roles",
        "choose one or more of ingest, writer, reader, scheduler, data_cache and metadata_cache",
    )?;
    require((1..=16).contains(&config.cache.replicas), "cache.replicas", "use 1 to 16")?;
    require((1..=256).contains(&config.cache.metadata_replicas), "cache.metadata_replicas", "use 1 to 256")?;
    require(membership.dead_after >= Duration::from_secs(1), "membership.dead_after", "use 1s or more")?;
    let are_servers = membership.seeds.iter().all(|seed| tailcast_api::with_port(seed).is_some());
    require(
        are_servers,
        "membership.seeds",
        "list the `listen` addresses of some nodes, each as \"HOST:PORT\"",
    )?;
    require(autoscale.bytes_per_second.0 > 0, "autoscale.bytes_per_second", "use more than 0")?;
    require(autoscale.requests_per_second > 0, "autoscale.requests_per_second", "use more than 0")?;
    if config.storage.is_some() {
        let is_named = !config.listen.ip().is_unspecified() || config.advertise.is_some();
        let remedy = "other nodes must be told one address and port; set this host's, or set `advertise`";
        return require(is_named && config.listen.port() > 1, "listen", remedy);
    }
    let needs_storage =
        "this is for a cluster of several nodes; set `storage` to the directory that they share";
    require(membership.seeds.is_empty(), "membership.seeds", needs_storage)?;
    require(ALL_ROLES.iter().all(|role| config.roles.contains(role)), "roles", needs_storage)?;
    require(!config.standby, "standby", needs_storage)
}

fn loops(config: &Config) -> Result<(), Mistake> {
    let cores = &config.loops.cores;
    let allowed = allowed_cores();
    require((1..=MAX_LOOPS).contains(&cores.len()), "loops.cores", format!("list 1 to {MAX_LOOPS} cores"))?;
    // Isolated cores lie outside the default affinity, so only pinning can tell whether a core is usable.
    let known = |core: &usize| {
        allowed.contains(core) || std::path::Path::new(&format!("/sys/devices/system/cpu/cpu{core}")).exists()
    };
    require(
        cores.iter().all(known),
        "loops.cores",
        format!("this machine has no such core; choose from {allowed:?}"),
    )
}

fn port(config: &Config) -> Result<(), Mistake> {
    let port = &config.port;
    let address = config.port_address();
    require(
        !address.ip().is_unspecified() || (port.kind == PortKind::Kernel && config.advertises_loops()),
        if port.address.is_some() { "port.address" } else { "listen" },
        if port.kind == PortKind::Kernel {
            "clients must be told one address; write this host's here, or set `advertise`"
        } else {
            "a DPDK or XDP port takes no wildcard; set `port.address` to its address on the NIC"
        },
    )?;
    require(is_guarded(config, config.listen.ip()), "listen", OPEN)?;
    require(is_guarded(config, address.ip()), "port.address", OPEN)?;
    require((1280..=9216).contains(&config.mtu()), "port.mtu", "use 1280 to 9216")?;
    let last_port = usize::from(address.port()) + config.loops.cores.len() - 1;
    require(last_port <= u16::MAX.into(), "port.udp_port", "each loop takes the next port; use a lower one")?;
    let overlaps = |other: SocketAddr| {
        let [ours, theirs] = [config.listen.ip(), other.ip()];
        other.port() == config.listen.port()
            && (ours == theirs || ours.is_unspecified() || theirs.is_unspecified())
    };
    let is_apart = config.listen.port() == 0 || !config.status_listen.is_some_and(overlaps);
    require(is_apart, "status_listen", "`listen` has this port; use another")?;
    if port.kind == PortKind::Kernel {
        let gossip = config.gossip_address();
        let takes_gossip = config.storage.is_some()
            && address.port() != 0
            && address.ip() == gossip.ip()
            && (address.port().into()..=last_port).contains(&gossip.port().into());
        require(
            !takes_gossip,
            "port.udp_port",
            format!("a loop would take port {}, on which the node gossips; use another", gossip.port()),
        )?;
    }
    config.port.check(address.port())
}
