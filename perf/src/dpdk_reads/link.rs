//! The link that the node and the baseline are both measured on.

use tailcast_proto::{datagram::PIECE_OVERHEAD, limits::CHUNK_BYTES};

/// Ethernet, IPv4 and UDP headers, and one whole chunk.
pub const FRAME_BYTES: usize = 42 + PIECE_OVERHEAD + CHUNK_BYTES;
pub const MTU: u16 = 8000;
pub const SENDER_ADDRESS: &str = "127.200.0.1/24";
pub const RECEIVER_ADDRESS: &str = "127.200.0.2/24";
