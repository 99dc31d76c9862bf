//! Sends probes, echoes those of others, and keeps the echoes until the control plane asks for them.

use crate::common::MtuProbe;
use std::net::SocketAddr;
use tailcast_net::{Port, Route};
use tailcast_proto::datagram::Probe;

/// The most probes, and the most echoes, that are held. More are dropped.
const MAX_HELD: usize = 8192;

#[derive(Default)]
pub(crate) struct Probes {
    unanswered: Vec<(Route, u64)>,
    echoes: Vec<u64>,
    mtu: MtuProbe,
}

impl Probes {
    pub fn handle(&mut self, route: Route, probe: Probe) {
        match probe.is_echo {
            true if self.mtu.hear(route.remote, probe) => {}
            true if self.echoes.len() < MAX_HELD => self.echoes.push(probe.id),
            false if self.unanswered.len() < MAX_HELD => self.unanswered.push((route, probe.id)),
            _ => {}
        }
    }

    pub fn send_echoes(&mut self, port: &mut dyn Port) {
        for (route, id) in self.unanswered.drain(..) {
            port.send(route, &mut |out| Probe { id, is_echo: true }.encode(out));
        }
    }

    /// Returns the ids of earlier probes that have been echoed.
    pub fn probe_links(&mut self, targets: &[(u64, SocketAddr)], port: &mut dyn Port) -> Vec<u64> {
        let local_port = port.address().port();
        for &(id, remote) in targets {
            port.send(Route { remote, local_port }, &mut |out| Probe { id, is_echo: false }.encode(out));
        }
        std::mem::take(&mut self.echoes)
    }

    /// Returns what earlier MTU probes have found.
    pub fn probe_mtu(&mut self, targets: &[SocketAddr], port: &mut dyn Port) -> MtuProbe {
        targets.iter().for_each(|target| MtuProbe::send(port, *target));
        std::mem::take(&mut self.mtu)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        common::Reach,
        testing::{FakePort, ROUTE},
    };

    /// Has a peer echo all that the port has sent, less the datagrams that are longer than the path carries.
    fn echo(probes: &mut Probes, port: &mut FakePort, path_bytes: usize) {
        let mut peer = Probes::default();
        for datagram in port.take_sent().iter().filter(|datagram| datagram.len() <= path_bytes) {
            peer.handle(ROUTE, Probe::decode(datagram).unwrap());
        }
        peer.send_echoes(port);
        port.take_sent().iter().for_each(|datagram| probes.handle(ROUTE, Probe::decode(datagram).unwrap()));
    }

    #[test]
    fn an_echo_is_reported_once() {
        let mut probes = Probes::default();
        let mut port = FakePort::default();
        assert!(probes.probe_links(&[(7, ROUTE.remote)], &mut port).is_empty());
        echo(&mut probes, &mut port, usize::MAX);
        assert_eq!(probes.probe_links(&[], &mut port), [7]);
        assert!(probes.probe_links(&[], &mut port).is_empty());
    }

    #[test]
    fn an_mtu_probe_tells_a_narrow_path_from_a_wide_one() {
        for (path_bytes, reach) in [(1000, Reach::Small), (usize::MAX, Reach::Full)] {
            let mut probes = Probes::default();
            let mut port = FakePort::default();
            probes.probe_mtu(&[ROUTE.remote], &mut port);
            echo(&mut probes, &mut port, path_bytes);
            assert_eq!(probes.probe_mtu(&[], &mut port).0[&ROUTE.remote], reach);
            assert!(probes.probe_links(&[], &mut port).is_empty());
        }
    }

    #[test]
    fn a_flood_of_probes_is_held_up_to_a_limit() {
        let mut probes = Probes::default();
        let mut port = FakePort::default();
        (0..2 * MAX_HELD as u64).for_each(|id| probes.handle(ROUTE, Probe { id, is_echo: false }));
        probes.send_echoes(&mut port);
        assert_eq!(port.take_sent().len(), MAX_HELD);
    }
}
