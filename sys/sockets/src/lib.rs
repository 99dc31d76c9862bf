//! AF_XDP sockets with the program that feeds them, and the UDP socket calls that have no safe wrapper elsewhere.
//!
//! This crate moves whole frames and datagrams. It knows nothing of loops, neighbours or what a datagram means.

mod options;
pub mod udp;
pub mod xdp;
