//! Why datagrams do not pass between this node's port and another's. Each text is a cause, a semicolon and a remedy.

use std::{
    io,
    net::{IpAddr, SocketAddr},
    time::Duration,
};
use tailcast_config::{Config, PortKind, is_own_address};
use tailcast_proto::datagram::Probe;
use tokio::{
    net::{UdpSocket, lookup_host},
    time::timeout,
};

const ECHO_WAIT: Duration = Duration::from_millis(500);
const LOOKUP_WAIT: Duration = Duration::from_secs(2);

/// A loop of another node.
pub struct Destination {
    address: SocketAddr,
    /// Where the admin API of its cluster answers, if that is known apart from what the node says itself.
    servers: Vec<IpAddr>,
}

impl Destination {
    /// `servers` are as a topology or the seeds give them.
    pub async fn new(address: SocketAddr, servers: &[String]) -> Self {
        let mut found = Vec::new();
        for server in servers.iter().filter_map(|server| tailcast_api::with_port(server)) {
            if let Ok(Ok(addresses)) = timeout(LOOKUP_WAIT, lookup_host(server)).await {
                found.extend(addresses.map(|address| address.ip()));
            }
        }
        Self { address, servers: found }
    }

    /// What the addresses alone show. An echo does not disprove it, since the wrong node may give that.
    pub fn obstacle(&self, config: &Config) -> Option<String> {
        let own = config.port_address();
        let ip = self.address.ip();
        if own.is_ipv4() != ip.is_ipv4() {
            return Some(format!(
                "this node's port is at {own}, and IPv4 and IPv6 cannot reach each other; give all ports addresses of one version"
            ));
        }
        if config.port.kind == PortKind::Dpdk {
            let subnet = config
                .port
                .address
                .filter(|subnet| !subnet.contains(&ip) && config.port.gateway.is_none())?;
            return Some(format!(
                "it lies outside {}, and this node has no gateway; set `port.gateway`",
                subnet.trunc()
            ));
        }
        if own.ip().is_loopback() && !is_own_address(ip) {
            return Some(format!(
                "this node's port is at {own}, from where nothing leaves this host; set `listen` or `port.address` to an address of its network"
            ));
        }
        let server = self.servers.first().filter(|_| !self.servers.iter().copied().any(is_own_address))?;
        (ip.is_loopback() || self.address == own).then(|| {
            format!(
                "that address leads to this host, and its admin API answers at {server}; set `advertise` in its config to the address at which others reach it"
            )
        })
    }

    /// Call it when no echo has come to the node's port. The kernel may have been told why.
    pub async fn why_silent(&self, config: &Config) -> String {
        let port = self.address.port();
        let pass = format!("let firewalls and NAT pass UDP port {port}");
        let tried = match config.port.kind == PortKind::Kernel {
            true => self.try_from_kernel(config.port_address().ip()).await,
            false => Err(io::ErrorKind::TimedOut.into()),
        };
        let (cause, remedy) = match tried.map_err(|error| (error.kind(), error)) {
            Ok(()) => {
                return format!(
                    "it answers other UDP ports of this host, and not this node's; let firewalls pass UDP to and from port {}",
                    config.port_address().port()
                );
            }
            Err((io::ErrorKind::TimedOut, _)) => {
                ("nothing answers there".into(), format!("check the link, and {pass}"))
            }
            Err((io::ErrorKind::ConnectionRefused, _)) => {
                ("the host there refuses that UDP port".into(), pass)
            }
            Err((io::ErrorKind::PermissionDenied, _)) => {
                ("this host's firewall forbids sending there".into(), pass)
            }
            Err((io::ErrorKind::NetworkUnreachable | io::ErrorKind::HostUnreachable, _)) => {
                ("no route leads there".into(), "add one".into())
            }
            Err((_, error)) => (format!("this host cannot send there ({error})"), "check its routes".into()),
        };
        match self.servers.first().filter(|_| !self.servers.contains(&self.address.ip())) {
            Some(server) => format!(
                "{cause}, and its admin API answers at {server}; if it is behind NAT, set `advertise` in its config, or else {remedy}"
            ),
            None => format!("{cause}; {remedy}"),
        }
    }

    async fn try_from_kernel(&self, own: IpAddr) -> io::Result<()> {
        let socket = UdpSocket::bind((own, 0)).await?;
        socket.connect(self.address).await?;
        let mut datagram = [0; 64];
        let len = Probe { id: 0, is_echo: false }.encode(&mut datagram);
        socket.send(&datagram[..len]).await?;
        match timeout(ECHO_WAIT, socket.recv(&mut datagram)).await {
            Ok(received) => received.map(drop),
            Err(_) => Err(socket.take_error()?.unwrap_or(io::ErrorKind::TimedOut.into())),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn addresses_that_cannot_reach_each_other_need_no_probe() {
        for (listen, address, server, expected) in [
            ("127.0.0.1", "[::1]:7400", "::1", Some("IPv4 and IPv6")),
            ("127.0.0.1", "192.0.2.9:7400", "192.0.2.9", Some("nothing leaves this host")),
            ("192.0.2.8", "127.0.0.1:7400", "192.0.2.9", Some("leads to this host")),
            ("192.0.2.8", "192.0.2.8:7400", "198.51.100.9", Some("leads to this host")),
            ("192.0.2.8", "192.0.2.9:7400", "198.51.100.9", None),
            ("127.0.0.1", "127.0.0.2:7400", "127.0.0.2", None),
        ] {
            let config = format!("listen = '{listen}'\nallow_unauthenticated = true");
            let destination = Destination::new(address.parse().unwrap(), &[server.into()]).await;
            match (destination.obstacle(&tailcast_config::parse(config.as_bytes()).unwrap()), expected) {
                (Some(found), Some(expected)) => assert!(found.contains(expected), "{found}"),
                (found, expected) => assert_eq!(found.as_deref(), expected),
            }
        }
    }
}
