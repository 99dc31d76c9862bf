//! The node's port, its peers, their clocks, and the paths to them.

use super::finding::{Finding, Level};
use futures_util::future::join_all;
use std::{
    net::{Ipv4Addr, SocketAddr},
    task::Waker,
    time::{Duration, Instant},
};
use tailcast_api::{AdminClient, PathStatus, Status};
use tailcast_config::{Config, PortKind, units};
use tailcast_engine::{MtuProbe, Reach};
use tailcast_net::Port;
use tailcast_node::Destination;
use tailcast_proto::{Name, datagram::Probe};
use tailcast_service::ports::{self, path_status};

const MAX_SKEW_MS: u64 = 100;
/// A NIC that has just been started may take this long to find its link.
const LINK_WAIT: Duration = Duration::from_secs(8);
const ECHO_WAIT: Duration = Duration::from_secs(2);
const RESEND_AFTER: Duration = Duration::from_millis(250);

fn own_server(config: &Config) -> SocketAddr {
    if config.listen.ip().is_unspecified() {
        (Ipv4Addr::LOCALHOST, config.listen.port()).into()
    } else {
        config.listen
    }
}

/// The node of this config, if it runs.
pub async fn own_node(admin: &AdminClient, config: &Config) -> Option<Status> {
    let status = admin.at(own_server(config)).status().await.ok();
    status.filter(|status| (&status.node, &status.cluster) == (&config.node, &config.cluster))
}

/// A running node probes its paths itself. Otherwise its port is opened here, as it would open it.
pub async fn examine(
    admin: &AdminClient,
    config: &Config,
    running: Option<Status>,
    may_open_port: bool,
) -> Vec<Finding> {
    let mut findings = Vec::from_iter(advertised(admin, config, running.as_ref()).await);
    let seeds = config.membership.seeds.iter().filter(|seed| !config.is_own_server(seed));
    let neighbours = config
        .topology
        .neighbours(&config.cluster)
        .filter_map(|(name, _)| Some((name, config.topology.clusters.get(name)?.join(","))));
    let peers = seeds.map(|seed| (&config.cluster, seed.clone())).chain(neighbours);
    let mut answered = Vec::new();
    for (found, status) in join_all(peers.map(|(cluster, servers)| peer(admin, cluster, servers))).await {
        findings.push(found);
        answered.extend(status.and_then(|status| Some((status.cluster, *status.loops.first()?))));
    }
    let paths = match running {
        Some(status) => {
            findings.push(Finding::ok(
                "port",
                format!("the node runs, on the {} port with MTU {}", status.port, status.mtu),
            ));
            let problem = |problem: &String| {
                Finding::of_error("node", Level::Warning, problem, "see `tailcast status` and the node's log")
            };
            findings.extend(status.problems.iter().map(problem));
            admin.at(own_server(config)).paths().await.map_err(anyhow::Error::from)
        }
        None if may_open_port => open(config).map(|mut port| {
            findings.push(Finding::ok(
                "port",
                format!("it opens at {} with MTU {}", port.address(), config.mtu()),
            ));
            probe_mtu(
                &mut *port,
                answered,
                if config.port.kind == PortKind::Dpdk { LINK_WAIT } else { ECHO_WAIT },
            )
        }),
        None => Ok(Vec::new()),
    };
    match paths {
        Ok(paths) => findings.extend(join_all(paths.iter().map(|found| path(found, config))).await),
        Err(error) => findings.push(Finding::of_error(
            "port",
            Level::Failure,
            &format!("{error:#}"),
            "check the `port` keys",
        )),
    }
    findings
}

/// `None` if the config advertises nothing.
async fn advertised(admin: &AdminClient, config: &Config, running: Option<&Status>) -> Option<Finding> {
    let check = "address";
    config.advertise.as_ref().or(config.advertise_loops.as_ref())?;
    if let Err(error) = config.resolve() {
        return Some(Finding::of_error(check, Level::Failure, &format!("{error:#}"), "correct `advertise`"));
    }
    let server = config.advertised_server(config.listen);
    let told = format!(
        "others are told {server}, and {} for records",
        config.advertised_loops(&[config.port_address()])[0]
    );
    let Some(running) = running.filter(|_| config.advertise.is_some()) else {
        return Some(Finding::ok(check, told));
    };
    Some(match admin.at(server).status().await {
        Ok(status) if status.instance == running.instance => Finding::ok(check, told),
        Ok(status) => Finding::failure(
            check,
            format!(
                "{server} leads to node {} of cluster {}, and not to this one",
                status.node, status.cluster
            ),
            "correct `advertise`, or the rule that forwards its port",
        ),
        Err(_) => Finding::warning(
            check,
            format!("{told}, and the node does not answer there from this host"),
            format!(
                "correct `advertise`, unless `tailcast status --server {server}` works from another host, as it does with some NAT"
            ),
        ),
    })
}

fn open(config: &Config) -> anyhow::Result<Box<dyn Port>> {
    std::net::TcpListener::bind(config.listen).map_err(|error| {
        anyhow::anyhow!(
            "cannot listen on {} ({error}); stop what uses it, or set `listen` to an address of this host",
            config.listen
        )
    })?;
    Ok(ports::open(config, std::slice::from_ref(Waker::noop()))?.0.remove(0))
}

async fn peer(admin: &AdminClient, cluster: &Name, servers: String) -> (Finding, Option<Status>) {
    let asked_ms = units::now_ms();
    let answer = async { admin.to(&servers)?.status().await }.await;
    let status = match answer {
        Ok(status) => status,
        Err(error) => {
            let level = if matches!(error, tailcast_api::Error::Unavailable(_)) {
                Level::Warning
            } else {
                Level::Failure
            };
            return (
                Finding::of_error(
                    "peers",
                    level,
                    &format!("cluster {cluster}: {error}"),
                    "check that server",
                ),
                None,
            );
        }
    };
    let skew_ms = asked_ms.saturating_sub(status.time_ms).max(status.time_ms.saturating_sub(units::now_ms()));
    let who = format!("node {} of cluster {}", status.node, status.cluster);
    let finding = match () {
        () if status.cluster != *cluster => Finding::failure(
            "peers",
            format!("{servers} is {who}, not of {cluster}"),
            "correct the topology or `membership.seeds`",
        ),
        () if skew_ms > MAX_SKEW_MS => Finding::warning(
            "clock",
            format!("the clock of {who} is {} from ours", units::milliseconds(Some(skew_ms))),
            "synchronize both",
        ),
        () => Finding::ok("peers", format!("{who} answers, and its clock agrees")),
    };
    (finding, Some(status))
}

fn probe_mtu(port: &mut dyn Port, peers: Vec<(Name, SocketAddr)>, wait: Duration) -> Vec<PathStatus> {
    let began = Instant::now();
    let mut heard = MtuProbe::default();
    let mut sent_at = None::<Instant>;
    while began.elapsed() < wait {
        let open: Vec<_> = peers.iter().filter(|(_, peer)| heard.0.get(peer) != Some(&Reach::Full)).collect();
        if open.is_empty() {
            break;
        }
        if sent_at.is_none_or(|at| at.elapsed() > RESEND_AFTER) {
            sent_at = Some(Instant::now());
            open.iter().for_each(|(_, peer)| MtuProbe::send(port, *peer));
        }
        port.receive(Instant::now(), &mut |route, bytes| {
            _ = Probe::decode(bytes).map(|probe| heard.hear(route.remote, probe))
        });
        port.flush();
        std::thread::sleep(Duration::from_millis(1));
    }
    peers.into_iter().map(|(cluster, address)| path_status(&heard, cluster, address)).collect()
}

async fn path(
    PathStatus { cluster, address, is_reached, carries_mtu }: &PathStatus,
    config: &Config,
) -> Finding {
    let to = format!("{address} in cluster {cluster}");
    let mtu = config.mtu();
    let servers = config.topology.clusters.get(cluster).filter(|_| *cluster != config.cluster);
    let destination = Destination::new(*address, servers.map_or(&[], Vec::as_slice)).await;
    let failure = |why: String| {
        Finding::of_error(
            "mtu",
            Level::Failure,
            &format!("no datagram comes back from {to}: {why}"),
            "check the link",
        )
    };
    if let Some(obstacle) = destination.obstacle(config) {
        return failure(obstacle);
    }
    match (is_reached, carries_mtu) {
        (false, _) => failure(destination.why_silent(config).await),
        (_, false) => Finding::warning(
            "mtu",
            format!("the path to {to} drops frames of {mtu} bytes"),
            "raise the MTU of the switches and the peer, or lower `port.mtu`",
        ),
        _ => Finding::ok("mtu", format!("frames of {mtu} bytes reach {to}")),
    }
}
