//! Probes of the links to other clusters, over the port that the copies use.

use crate::{Sounding, turn::Loop};
use std::net::SocketAddr;
use tailcast_net::Route;
use tailcast_proto::datagram::Probe;

/// Of each kind. More are dropped.
const MAX_HELD: usize = 8192;

#[derive(Default)]
pub(crate) struct Probes {
    unanswered: Vec<(Route, u64)>,
    echoes: Vec<u64>,
    pub sounding: Sounding,
}

impl Probes {
    pub fn accept(&mut self, route: Route, probe: Probe) {
        match probe.is_echo {
            true if self.sounding.hear(route.remote, probe) => {}
            true if self.echoes.len() < MAX_HELD => self.echoes.push(probe.id),
            false if self.unanswered.len() < MAX_HELD => self.unanswered.push((route, probe.id)),
            _ => {}
        }
    }
}

impl Loop {
    pub fn answer_probes(&mut self) {
        for (route, id) in self.probes.unanswered.drain(..) {
            self.port.send(route, &mut |out| Probe { id, is_echo: true }.encode(out));
        }
    }

    /// Returns the echoes of earlier probes.
    pub fn probe(&mut self, targets: &[(u64, SocketAddr)]) -> Vec<u64> {
        let local_port = self.port.address().port();
        for &(id, remote) in targets {
            self.port.send(Route { remote, local_port }, &mut |out| Probe { id, is_echo: false }.encode(out));
        }
        std::mem::take(&mut self.probes.echoes)
    }
}
