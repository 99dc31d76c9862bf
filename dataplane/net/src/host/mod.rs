//! The host's own interfaces, routes and neighbours. Each call may wait for a lock in the kernel, so no loop makes one.

mod netlink;

use netlink::{ACKNOWLEDGE, Answer, Netlink, half_word, word};
use rustix::net::AddressFamily;
use std::{
    io,
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
};

// From linux/rtnetlink.h, if_link.h, neighbour.h, if.h and if_arp.h.
const RTM_GETLINK: u16 = 18;
const RTM_GETROUTE: u16 = 26;
const RTM_NEWNEIGH: u16 = 28;
const RTM_GETNEIGH: u16 = 30;
const RTM_F_FIB_MATCH: u32 = 0x2000;
const RTN_UNICAST: u8 = 1;
const RTN_LOCAL: u8 = 2;
const RTA_DST: u16 = 1;
const RTA_SRC: u16 = 2;
const RTA_OIF: u16 = 4;
const RTA_GATEWAY: u16 = 5;
const RTA_VIA: u16 = 18;
const RTA_ENCAP: u16 = 22;
const IFLA_ADDRESS: u16 = 1;
const IFLA_IFNAME: u16 = 3;
const IFLA_MTU: u16 = 4;
const IFF_RUNNING: u32 = 0x40;
const ARPHRD_ETHER: u16 = 1;
const NDA_DST: u16 = 1;
const NDA_LLADDR: u16 = 2;
const NUD_STALE: u16 = 4;
const NTF_USE: u8 = 1;

#[derive(Clone, Debug)]
pub struct HostInterface {
    pub index: u32,
    pub name: String,
    /// `None` unless it is an Ethernet.
    pub mac: Option<[u8; 6]>,
    pub mtu: u32,
    pub is_up: bool,
}

/// The way from this host to an address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum NextHop {
    Known([u8; 6]),
    /// The kernel will ask for its MAC address when it has something to send.
    Unresolved,
    /// By another interface, by a tunnel, within the host, or not at all.
    Elsewhere,
}

pub struct Host(Netlink);

fn family(ip: IpAddr) -> u8 {
    (if ip.is_ipv4() { AddressFamily::INET } else { AddressFamily::INET6 }).as_raw() as u8
}

fn octets(ip: IpAddr) -> Vec<u8> {
    match ip {
        IpAddr::V4(ip) => ip.octets().into(),
        IpAddr::V6(ip) => ip.octets().into(),
    }
}

impl Host {
    pub fn open() -> io::Result<Self> {
        Netlink::open().map(Self)
    }

    pub fn interface(&mut self, index: u32) -> Option<HostInterface> {
        let ifinfomsg = [[0; 4], index.to_ne_bytes(), [0; 4], [0; 4]];
        let link = self.0.ask(RTM_GETLINK, 0, ifinfomsg.as_flattened(), &[]).ok()?;
        let is_ethernet = half_word(link.fixed, 2)? == ARPHRD_ETHER;
        Some(HostInterface {
            index,
            name: String::from_utf8_lossy(link.attribute(IFLA_IFNAME)?).trim_end_matches('\0').into(),
            mac: link.attribute(IFLA_ADDRESS).and_then(|mac| mac.try_into().ok()).filter(|_| is_ethernet),
            mtu: word(link.attribute(IFLA_MTU)?, 0)?,
            is_up: word(link.fixed, 8)? & IFF_RUNNING != 0,
        })
    }

    /// The route and its interface, if it is of this `kind`.
    fn route(&mut self, from: Option<IpAddr>, to: IpAddr, kind: u8) -> Option<(Answer<'_>, u32)> {
        let (source, destination) = (from.map(octets).unwrap_or_default(), octets(to));
        let bits = |address: &[u8]| (8 * address.len()) as u8;
        // Otherwise the way to each of the host's addresses is the loopback interface.
        let flags = if kind == RTN_LOCAL { RTM_F_FIB_MATCH } else { 0 };
        let rtmsg = [[family(to), bits(&destination), bits(&source), 0], [0; 4], flags.to_ne_bytes()];
        let attributes = [(RTA_DST, &destination[..]), (RTA_SRC, &source[..])];
        let attributes = &attributes[..1 + usize::from(from.is_some())];
        let route = self.0.ask(RTM_GETROUTE, 0, rtmsg.as_flattened(), attributes).ok()?;
        let interface = word(route.attribute(RTA_OIF)?, 0)?;
        (route.fixed[7] == kind).then_some((route, interface))
    }

    /// The interface that has this address.
    pub fn interface_with(&mut self, address: IpAddr) -> Option<HostInterface> {
        let (_, index) = self.route(None, address, RTN_LOCAL)?;
        self.interface(index)
    }

    /// The interfaces of the default routes. They are asked for by addresses that no real network has.
    pub fn default_interfaces(&mut self) -> Vec<HostInterface> {
        let far = [
            Ipv4Addr::new(203, 0, 113, 1).into(),
            Ipv6Addr::new(0x2001, 0xdb8, 0xffff, 0, 0, 0, 0, 1).into(),
        ];
        let interface = |far| {
            let (_, index) = self.route(None, far, RTN_UNICAST)?;
            self.interface(index)
        };
        far.into_iter().filter_map(interface).collect()
    }

    /// The kernel does not see what bypasses it, so it is told here that a neighbour is in use and must be confirmed.
    pub(crate) fn next_hop(&mut self, interface: u32, from: IpAddr, to: IpAddr) -> NextHop {
        let route = self.route(Some(from), to, RTN_UNICAST).filter(|(route, index)| {
            *index == interface && route.attribute(RTA_VIA).or(route.attribute(RTA_ENCAP)).is_none()
        });
        let Some((route, _)) = route else { return NextHop::Elsewhere };
        let hop = route.attribute(RTA_GATEWAY).map_or_else(|| octets(to), Vec::from);
        let ndmsg = |flags: u8| [[family(to), 0, 0, 0], interface.to_ne_bytes(), [0, 0, flags, 0]];
        let found =
            self.0.ask(RTM_GETNEIGH, 0, ndmsg(0).as_flattened(), &[(NDA_DST, &hop)]).ok().and_then(|entry| {
                Some((entry.attribute(NDA_LLADDR)?.try_into().ok()?, half_word(entry.fixed, 8)?))
            });
        let Some((mac, state)) = found else { return NextHop::Unresolved };
        if state == NUD_STALE {
            let _ = self.0.ask(RTM_NEWNEIGH, ACKNOWLEDGE, ndmsg(NTF_USE).as_flattened(), &[(NDA_DST, &hop)]);
        }
        NextHop::Known(mac)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_loopback_address_is_on_an_interface_that_is_no_ethernet_and_has_no_next_hop() {
        let (mut host, address) = (Host::open().unwrap(), Ipv4Addr::LOCALHOST.into());
        let found = host.interface_with(address).unwrap();
        assert_eq!((found.name.as_str(), found.mac, found.is_up), ("lo", None, true));
        assert_eq!(host.next_hop(found.index, address, address), NextHop::Elsewhere);
    }
}
