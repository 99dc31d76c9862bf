//! Finds out whether the path to another port carries the largest datagram that ours sends.

use std::{collections::BTreeMap, net::SocketAddr};
use tailcast_net::{Port, Route};
use tailcast_proto::datagram::Probe;

const SMALL: u64 = u64::MAX - 1;
const FULL: u64 = u64::MAX;
const MAX_PEERS: usize = 8192;

/// The largest probe that a peer has answered.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reach {
    Small,
    Full,
}

/// The echoes that have come back, by peer.
#[derive(Default)]
pub struct MtuProbe(pub BTreeMap<SocketAddr, Reach>);

impl MtuProbe {
    /// Sends one small probe and one of the full size.
    pub fn send(port: &mut dyn Port, remote: SocketAddr) {
        let (route, bytes) = (Route { remote, local_port: port.address().port() }, port.max_datagram());
        port.send(route, &mut |out| Probe { id: SMALL, is_echo: false }.encode(out));
        port.flush();
        port.send(route, &mut |out| Probe { id: FULL, is_echo: false }.fill(&mut out[..bytes]));
        port.flush();
    }

    /// Returns whether it was the echo of an MTU probe.
    pub fn hear(&mut self, from: SocketAddr, probe: Probe) -> bool {
        let is_ours = probe.is_echo && probe.id >= SMALL;
        if is_ours && self.0.len() < MAX_PEERS {
            let reach = self.0.entry(from).or_insert(Reach::Small);
            *reach = if probe.id == FULL { Reach::Full } else { *reach };
        }
        is_ours
    }
}
