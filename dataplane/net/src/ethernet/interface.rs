//! The node's place on the network.

use crate::Marks;
use ipnet::IpNet;
use std::net::{IpAddr, SocketAddr};

#[derive(Clone, Copy, Debug)]
pub struct Interface {
    pub address: IpNet,
    pub gateway: Option<IpAddr>,
    pub vlan: Option<u16>,
    pub mtu: u16,
    /// The UDP port of the first loop. The others follow it.
    pub first_port: u16,
    pub marks: Marks,
    /// Whether the processor makes and checks every UDP checksum that the device does not.
    pub always_checksums: bool,
    /// Whether a datagram may be handled by the loop that happens to receive it.
    pub any_loop: fn(&[u8]) -> bool,
}

impl Interface {
    /// On an untagged network with no gateway.
    pub fn new(address: IpNet, first_port: u16, mtu: u16) -> Self {
        Self {
            address,
            gateway: None,
            vlan: None,
            mtu,
            first_port,
            marks: Marks::default(),
            always_checksums: false,
            any_loop: |_| false,
        }
    }

    pub(crate) fn address_of(&self, index: usize) -> SocketAddr {
        (self.address.addr(), self.first_port + index as u16).into()
    }

    /// The loop that has this UDP port, among so many.
    pub(crate) fn loop_of(&self, port: u16, loops: usize) -> Option<usize> {
        Some(usize::from(port.wrapping_sub(self.first_port))).filter(|index| *index < loops)
    }

    pub(crate) fn is_on_link(&self, ip: IpAddr) -> bool {
        match (self.address, ip) {
            (IpNet::V6(_), IpAddr::V6(ip)) if ip.is_unicast_link_local() => true,
            (subnet, ip) => subnet.contains(&ip),
        }
    }

    pub(crate) fn next_hop(&self, ip: IpAddr) -> Option<IpAddr> {
        if self.is_on_link(ip) {
            Some(ip)
        } else {
            self.gateway.filter(|gateway| gateway.is_ipv4() == ip.is_ipv4())
        }
    }
}
