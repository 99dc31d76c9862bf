//! Neighbour discovery as in RFC 4861, echo, and the reports of RFC 2710 that make a switch pass us solicitations.
//! The address and the gateway come from the config, so routers' advertisements and redirects are ignored.

use super::{
    checksum,
    framing::{Framing, HOP_LIMIT, Host, IpFields, Mac},
    packet::{Claim, Packet, is_unicast},
};
use crate::Ecn;
use etherparse::{IpNumber, Ipv6HeaderSlice};
use std::net::Ipv6Addr;

const ECHO_REQUEST: u8 = 128;
const ECHO_REPLY: u8 = 129;
const LISTENER_QUERY: u8 = 130;
const LISTENER_REPORT: u8 = 131;
const SOLICITATION: u8 = 135;
const ADVERTISEMENT: u8 = 136;

// An advertisement's flags.
const SOLICITED: u8 = 0x40;
const OVERRIDE: u8 = 0x20;

// Options, whose lengths are in units of eight bytes.
const SOURCE_MAC: u8 = 1;
const TARGET_MAC: u8 = 2;
const OPTION_UNIT: usize = 8;

/// No router has passed a packet that still has this hop limit.
const FROM_THIS_LINK: u8 = 255;
const ALL_NODES: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 1);
/// A hop-by-hop header with a router alert, ahead of ICMPv6.
const ROUTER_ALERT: [u8; 8] = [IpNumber::IPV6_ICMP.0, 0, 5, 2, 0, 0, 1, 0];

/// The group to which solicitations for `ip` are sent.
fn solicited_group(ip: Ipv6Addr) -> Ipv6Addr {
    Ipv6Addr::from_bits(Ipv6Addr::new(0xff02, 0, 0, 0, 0, 1, 0xff00, 0).to_bits() | ip.to_bits() & 0xff_ffff)
}

fn group_mac(group: Ipv6Addr) -> Mac {
    let [.., a, b, c, d] = group.octets();
    [0x33, 0x33, a, b, c, d]
}

/// The MAC address in the first option of this kind. `None` if an option is malformed.
fn mac_option(mut options: &[u8], kind: u8) -> Option<Option<Mac>> {
    let mut found = None;
    while !options.is_empty() {
        let units = options.get(1).filter(|units| **units > 0)?;
        let (option, rest) = options.split_at_checked(usize::from(*units) * OPTION_UNIT)?;
        found =
            found.or(option[2..].first_chunk().copied().filter(|mac| option[0] == kind && is_unicast(*mac)));
        options = rest;
    }
    Some(found)
}

/// Fills in the checksum of an ICMPv6 message.
fn sealed(from: Ipv6Addr, to: Ipv6Addr, mut message: Vec<u8>) -> Vec<u8> {
    let sum = checksum::make([from.into(), to.into()], IpNumber::IPV6_ICMP, &[&message]);
    message[2..4].copy_from_slice(&sum);
    message
}

pub(super) struct Icmp<'a> {
    framing: &'a Framing,
    own: Ipv6Addr,
}

impl<'a> Icmp<'a> {
    pub fn new(framing: &'a Framing, own: Ipv6Addr) -> Self {
        Self { framing, own }
    }

    fn frame(&self, mac: Mac, to: Ipv6Addr, hop_limit: u8, message: Vec<u8>) -> Vec<u8> {
        let (from, protocol, ecn) = (self.own.into(), IpNumber::IPV6_ICMP, Ecn::default());
        let fields = IpFields { from, to: to.into(), protocol, hop_limit, ecn };
        self.framing.packet(mac, &fields, &sealed(self.own, to, message))
    }

    pub fn solicitation(&self, target: Ipv6Addr) -> Vec<u8> {
        let header = [SOLICITATION, 0, 0, 0, 0, 0, 0, 0];
        let message = [&header[..], &target.octets(), &[SOURCE_MAC, 1], &self.framing.us().mac].concat();
        let group = solicited_group(target);
        self.frame(group_mac(group), group, FROM_THIS_LINK, message)
    }

    /// To the host that has asked, or else to all.
    pub fn advertisement(&self, asker: Option<(Mac, Ipv6Addr)>) -> Vec<u8> {
        let header =
            [ADVERTISEMENT, 0, 0, 0, OVERRIDE | if asker.is_some() { SOLICITED } else { 0 }, 0, 0, 0];
        let message = [&header[..], &self.own.octets(), &[TARGET_MAC, 1], &self.framing.us().mac].concat();
        let (mac, to) = asker.unwrap_or((group_mac(ALL_NODES), ALL_NODES));
        self.frame(mac, to, FROM_THIS_LINK, message)
    }

    /// It must come from a link-local address, which is made from the MAC address.
    pub fn listener_report(&self) -> Vec<u8> {
        let [a, b, c, d, e, f] = self.framing.us().mac;
        let from = Ipv6Addr::from([0xfe, 0x80, 0, 0, 0, 0, 0, 0, a ^ 2, b, c, 0xff, 0xfe, d, e, f]);
        let group = solicited_group(self.own);
        let message =
            sealed(from, group, [&[LISTENER_REPORT, 0, 0, 0, 0, 0, 0, 0][..], &group.octets()].concat());
        let protocol = IpNumber::IPV6_HEADER_HOP_BY_HOP;
        let fields =
            IpFields { from: from.into(), to: group.into(), protocol, hop_limit: 1, ecn: Ecn::default() };
        self.framing.packet(group_mac(group), &fields, &[&ROUTER_ALERT[..], &message].concat())
    }

    /// `mac` is the frame's source.
    pub fn handle(&self, mac: Mac, ip: &Ipv6HeaderSlice<'_>, message: &[u8]) -> Packet<'static> {
        let (from, to) = (ip.source_addr(), ip.destination_addr());
        if ![self.own, solicited_group(self.own), ALL_NODES].contains(&to) || mac == self.framing.us().mac {
            return Packet::Foreign;
        }
        if from.is_multicast() || !checksum::holds([from.into(), to.into()], IpNumber::IPV6_ICMP, message) {
            return Packet::Malformed;
        }
        match message {
            [ECHO_REQUEST, 0, _, _, echo @ ..] if to == self.own => {
                Packet::reply(self.frame(mac, from, HOP_LIMIT, [&[ECHO_REPLY, 0, 0, 0], echo].concat()))
            }
            [LISTENER_QUERY, ..] => Packet::reply(self.listener_report()),
            [kind @ (SOLICITATION | ADVERTISEMENT), 0, _, _, flags, _, _, _, body @ ..] => {
                let parsed = body.split_first_chunk::<16>().and_then(|(target, options)| {
                    let given =
                        mac_option(options, if *kind == SOLICITATION { SOURCE_MAC } else { TARGET_MAC })?;
                    Some((Ipv6Addr::from(*target), given))
                });
                match parsed.filter(|_| ip.hop_limit() == FROM_THIS_LINK) {
                    None => Packet::Malformed,
                    Some((target, given)) if *kind == SOLICITATION => {
                        self.handle_solicitation(mac, from, target, given)
                    }
                    Some((target, given)) => self.handle_advertisement(*flags, target, given),
                }
            }
            _ => Packet::Foreign,
        }
    }

    fn handle_solicitation(
        &self,
        mac: Mac,
        from: Ipv6Addr,
        target: Ipv6Addr,
        given: Option<Mac>,
    ) -> Packet<'static> {
        if target != self.own {
            return Packet::Foreign;
        }
        // A host that asks whether an address is free has none yet.
        if from.is_unspecified() {
            return Packet::reply(self.advertisement(None));
        }
        Packet::Control {
            claim: given.map(|mac| Claim { host: Host { mac, ip: from.into() }, is_for_us: true }),
            reply: Some(self.advertisement(Some((given.unwrap_or(mac), from)))),
        }
    }

    fn handle_advertisement(&self, flags: u8, target: Ipv6Addr, given: Option<Mac>) -> Packet<'static> {
        if target == self.own {
            return Packet::Conflict;
        }
        // A proxy or an anycast gateway answers without the flag to override, and must still correct a guess of ours.
        let claim = given.filter(|_| flags & (SOLICITED | OVERRIDE) != 0);
        let claim = claim.map(|mac| Claim { host: Host { mac, ip: target.into() }, is_for_us: false });
        Packet::Control { claim, reply: None }
    }
}
