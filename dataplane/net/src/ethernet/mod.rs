//! UDP over raw Ethernet frames, with ARP, neighbour discovery and echo so that kernel peers and routers interoperate.

mod announcer;
mod checksum;
mod framing;
mod interface;
mod ipv4;
mod ipv6;
mod link;
mod neighbours;
mod packet;
mod parse;
mod port;
pub(crate) mod send;
#[cfg(test)]
mod tests;

pub(crate) use framing::Framing;
pub use interface::Interface;
pub use link::{Arrival, Link};
pub(crate) use packet::{Datagram, Packet};
pub(crate) use parse::parse;
pub use port::EthernetPort;
