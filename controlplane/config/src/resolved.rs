//! The advertised addresses as numbers. They stay the same for a node's whole run, since others go by them.

use std::{
    net::{IpAddr, SocketAddr},
    sync::OnceLock,
};

/// `None` is the address as it is written in the config.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Addresses {
    pub server: Option<SocketAddr>,
    pub first_loop: Option<SocketAddr>,
    /// What a wildcard stands for in the UDP sockets.
    pub gossip_ip: Option<IpAddr>,
    pub loops_ip: Option<IpAddr>,
}

#[derive(Debug, Default)]
pub struct Resolved(OnceLock<Addresses>);

impl Resolved {
    pub(crate) fn is_set(&self) -> bool {
        self.0.get().is_some()
    }

    pub(crate) fn get(&self) -> Addresses {
        self.0.get().copied().unwrap_or_default()
    }

    /// Only the first call counts.
    pub(crate) fn set(&self, addresses: Addresses) {
        self.0.get_or_init(|| addresses);
    }
}
