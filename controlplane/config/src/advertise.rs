//! The addresses that a node tells others, where those are not the ones that it binds.

use crate::{
    mistake::{Mistake, require},
    resolved::Addresses,
    schema::Config,
    values::host_and_port,
};
use anyhow::{Context, Result, anyhow};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs, UdpSocket};

/// Stands for the port that is bound.
const SAME_PORT: u16 = 0;

/// Whether an interface of this host has the address. It sends nothing.
pub fn is_own_address(ip: IpAddr) -> bool {
    // A host may be set to let any address be bound, but finds no route from one that it lacks.
    UdpSocket::bind((ip, 0)).and_then(|socket| socket.connect(socket.local_addr()?)).is_ok()
}

/// A wildcard socket answers from the address of its route, and a client hears only the one that it was told. So a host
/// that has the told address binds that alone. Published ports lead from a host's `localhost` to other addresses.
fn ip_to_bind(bound: SocketAddr, told: SocketAddr) -> Option<IpAddr> {
    let ip = told.ip();
    let is_direct = [SAME_PORT, bound.port()].contains(&told.port())
        && ip != Ipv4Addr::LOCALHOST
        && ip != Ipv6Addr::LOCALHOST
        && is_own_address(ip);
    let any = if ip.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    bound.ip().is_unspecified().then_some(if is_direct { ip } else { any })
}

/// The addresses of `text` that can lead to a socket at `bound`, best first. It blocks.
fn look_up(text: &str, bound: IpAddr) -> Result<Vec<SocketAddr>> {
    let text = host_and_port(text, SAME_PORT).context("it is no host")?;
    if let Ok(address) = text.parse() {
        return Ok(vec![address]);
    }
    let mut found = Vec::from_iter(text.to_socket_addrs()?);
    // Only the wildcard of IPv6 takes both versions.
    found.retain(|address| address.is_ipv4() == bound.is_ipv4() || bound == Ipv6Addr::UNSPECIFIED);
    let version = if bound.is_ipv4() { "IPv4" } else { "IPv6" };
    let first = found.first().with_context(|| format!("it has no {version} address"))?.ip();
    // Many hosts list their own name with a loopback address.
    let is_local = bound.is_loopback() || text.to_ascii_lowercase().starts_with("localhost:");
    found.retain(|address| is_local || !address.ip().is_loopback());
    found.sort_by_key(|address| (address.is_ipv6(), address.ip()));
    Some(found)
        .filter(|found| !found.is_empty())
        .with_context(|| format!("it stands for {first} on this host"))
}

fn port_of(text: &str) -> Option<u16> {
    host_and_port(text, SAME_PORT)?.rsplit_once(':')?.1.parse().ok()
}

impl Config {
    /// Each key that is set, with its text and the address that it stands in for.
    fn advertising_keys(&self) -> [Option<(&'static str, &str, IpAddr)>; 2] {
        [
            self.advertise.as_deref().map(|text| ("advertise", text, self.listen.ip())),
            self.advertise_loops
                .as_deref()
                .map(|text| ("advertise_loops", text, self.written_port_address().ip())),
        ]
    }

    /// Whether the loops are reached at the same host as the admin API.
    fn loops_follow_listen(&self) -> bool {
        let ip = self.written_port_address().ip();
        ip == self.listen.ip() || ip.is_unspecified()
    }

    pub(crate) fn advertises_loops(&self) -> bool {
        self.advertise_loops.is_some() || (self.advertise.is_some() && self.loops_follow_listen())
    }

    pub(crate) fn check_advertised(&self) -> Result<(), Mistake> {
        let last_loop = self.loops.cores.len().saturating_sub(1);
        for (key, text, _) in self.advertising_keys().into_iter().flatten() {
            let remedy = "write the host at which others reach this node, as \"HOST\" or \"HOST:PORT\"";
            let port = port_of(text).filter(|_| !text.trim().ends_with(":0")).ok_or((key, remedy.into()))?;
            require(port != 1, key, "gossip takes the port below; use a higher one")?;
            let is_in_range = usize::from(port) + last_loop <= u16::MAX.into();
            require(is_in_range, key, "each loop takes the next port; use a lower one")?;
        }
        Ok(())
    }

    /// Looks the advertised names up, unless that has been done. It blocks.
    pub fn resolve(&self) -> Result<()> {
        if self.resolved.is_set() {
            return Ok(());
        }
        let [server, first_loop] = self.advertising_keys().map(|key| {
            let (key, text, bound) = key?;
            Some(look_up(text, bound).map(|found| found[0]).map_err(|why| {
                anyhow!("cannot use {text:?} in `{key}` ({why}); give it a name or an IP address at which others reach this node")
            }))
        });
        let server = server.transpose()?;
        let beside_server = server.filter(|_| self.loops_follow_listen()).map(|server| {
            SocketAddr::new(server.ip(), if self.port.udp_port.is_some() { SAME_PORT } else { server.port() })
        });
        let first_loop = first_loop.transpose()?.or(beside_server);
        let gossip_ip = server.and_then(|told| ip_to_bind(self.listen, told));
        let loops_ip = first_loop.and_then(|told| ip_to_bind(self.written_port_address(), told));
        self.resolved.set(Addresses { server, first_loop, gossip_ip, loops_ip });
        Ok(())
    }

    /// Says so if a name now stands for other addresses than at the start. It blocks.
    pub fn moved_name(&self) -> Option<String> {
        let resolved = self.resolved.get();
        self.advertising_keys().into_iter().zip([resolved.server, resolved.first_loop]).find_map(|(key, told)| {
            let (key, text, bound) = key?;
            let told = told?.ip();
            let found = look_up(text, bound).ok()?;
            found.iter().all(|address| address.ip() != told).then(|| {
                format!(
                    "{text:?} in `{key}` now stands for {}, and others are still told {told}; restart the node",
                    found[0].ip()
                )
            })
        })
    }

    /// What others are told of the admin API that is bound to `bound`.
    pub fn advertised_server(&self, bound: SocketAddr) -> SocketAddr {
        told_for(self.resolved.get().server, bound, 0)
    }

    pub fn advertised_loops(&self, bound: &[SocketAddr]) -> Vec<SocketAddr> {
        let first = self.resolved.get().first_loop;
        (0..).zip(bound).map(|(index, bound)| told_for(first, *bound, index)).collect()
    }

    /// Whether `server`, as a seed or a topology gives it, is this node's own admin API.
    pub fn is_own_server(&self, server: &str) -> bool {
        let named = self.advertise.as_deref().and_then(|text| host_and_port(text, self.listen.port()));
        let numeric = [self.listen, self.advertised_server(self.listen)].map(|own| Some(own.to_string()));
        tailcast_api::with_port(server).is_some_and(|server| {
            numeric.into_iter().chain([named]).flatten().any(|own| own.eq_ignore_ascii_case(&server))
        })
    }
}

fn told_for(first: Option<SocketAddr>, bound: SocketAddr, index: u16) -> SocketAddr {
    match first {
        None => bound,
        Some(first) if first.port() == SAME_PORT => SocketAddr::new(first.ip(), bound.port()),
        Some(first) => SocketAddr::new(first.ip(), first.port() + index),
    }
}

#[cfg(test)]
mod tests {
    use crate::node::parse;
    use std::net::SocketAddr;

    /// What is told of the admin API and of two loops, and what the first loop binds.
    fn told(keys: &str) -> String {
        let config = parse(format!("allow_unauthenticated = true\n{keys}").as_bytes()).unwrap();
        config.resolve().unwrap();
        let first = config.port_address();
        let loops = config.advertised_loops(&[first, SocketAddr::new(first.ip(), first.port() + 1)]);
        format!("{} {} {} {first}", config.advertised_server(config.listen), loops[0], loops[1])
    }

    #[test]
    fn the_loops_move_with_the_admin_api_unless_they_have_an_address_of_their_own() {
        for (keys, expected) in [
            ("advertise = '192.0.2.1'", "192.0.2.1:7400 192.0.2.1:7400 192.0.2.1:7401 0.0.0.0:7400"),
            ("advertise = '192.0.2.1:80'", "192.0.2.1:80 192.0.2.1:80 192.0.2.1:81 0.0.0.0:7400"),
            ("advertise = 'localhost'", "127.0.0.1:7400 127.0.0.1:7400 127.0.0.1:7401 0.0.0.0:7400"),
            ("advertise = '127.0.0.9'", "127.0.0.9:7400 127.0.0.9:7400 127.0.0.9:7401 127.0.0.9:7400"),
            (
                "advertise = '192.0.2.1:80'\nport.udp_port = 5",
                "192.0.2.1:80 192.0.2.1:5 192.0.2.1:6 0.0.0.0:5",
            ),
            (
                "advertise = '192.0.2.1'\nport.address = '10.0.0.2'",
                "192.0.2.1:7400 10.0.0.2:7400 10.0.0.2:7401 10.0.0.2:7400",
            ),
            (
                "advertise_loops = '192.0.2.2:9'\nport.address = '10.0.0.2'",
                "0.0.0.0:7400 192.0.2.2:9 192.0.2.2:10 10.0.0.2:7400",
            ),
        ] {
            assert_eq!(told(&format!("listen = '0.0.0.0'\n{keys}")), expected);
        }
        assert!(told("listen = '::'\nadvertise = '192.0.2.1'").ends_with(" 0.0.0.0:7400"));
    }

    #[test]
    fn text_that_names_no_host_is_refused() {
        for bad in ["", "7400", "0.0.0.0", "http://a", "a:0", "a:1", "a:70000", "a,b"] {
            let mistake = parse(format!("advertise = '{bad}'").as_bytes()).unwrap_err();
            assert!(mistake.starts_with("line 1, key `advertise`"), "{mistake}");
        }
    }
}
