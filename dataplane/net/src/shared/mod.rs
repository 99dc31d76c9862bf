//! Ports on a NIC that the host keeps using, at the host's own address.
//!
//! The device gives us the datagrams for the loops' UDP ports and nothing else, so the kernel still does ARP and
//! routing. Each loop also has the kernel's socket for its port, which carries what cannot bypass the kernel: traffic
//! within the host or by another interface, and the first datagrams to a peer.

mod next_hops;
mod port;

pub(crate) use port::{SharedPort, Sharing};
