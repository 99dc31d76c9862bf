//! AF_XDP: a program on a NIC passes the frames for some UDP ports to sockets, and all others to the kernel.

#[forbid(unsafe_code)]
mod filter;
mod program;
mod ring;
mod socket;

pub use filter::{Filter, MAX_FRAME_BYTES};
pub use program::{MAX_QUEUES, Program};
pub use socket::{Socket, drops};
