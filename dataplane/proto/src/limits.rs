//! Sizes that both ends of a wire must agree on.

/// The unit in which the tail of a shard is cached.
pub const CHUNK_BYTES: usize = 4096;
/// A record's key, value and attributes together.
pub const MAX_RECORD_BYTES: usize = 32 << 20;

pub const MAX_KEY_BYTES: usize = u16::MAX as usize - 1;
/// A message on a channel: the largest record, or an ordinary batch, and its framing.
pub const MAX_MESSAGE_BYTES: usize = MAX_RECORD_BYTES + 1024;
pub const MAX_SHARDS: u32 = 1024;
/// The most clusters that an acknowledgement can be made to wait for.
pub const MAX_MIN_COPIES: u32 = 16;
/// Appends that a producer may leave unacknowledged on one shard.
pub const MAX_APPENDS_IN_FLIGHT: usize = 16;
/// The UDP payload that every path must carry, as for QUIC.
pub const MIN_DATAGRAM_BYTES: usize = 1200;
/// The UDP payload of a 9,000-byte IPv4 packet.
pub const MAX_DATAGRAM_BYTES: usize = 8972;

/// The largest UDP payload that a path of this MTU carries to `address`.
pub fn max_datagram(mtu: usize, address: std::net::SocketAddr) -> usize {
    mtu.saturating_sub(if address.is_ipv4() { 28 } else { 48 }).min(MAX_DATAGRAM_BYTES)
}

/// The most that a copy writes between two syncs, and so the most that its recovery reads back from the disk.
pub const MAX_COPY_APPEND_BYTES: usize = 8 << 20;
