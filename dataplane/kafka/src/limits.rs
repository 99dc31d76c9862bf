//! The listener's limits. docs/kafka.md lists them.

use std::time::Duration;
use tailcast_proto::limits::MAX_RECORD_BYTES;

pub const REQUEST_BYTES: usize = 64 << 20;
/// Until a client has shown a credential.
pub const ANONYMOUS_REQUEST_BYTES: usize = 64 << 10;
/// A request up to this size, which covers the clients' defaults, waits for no other.
pub const SMALL_REQUEST_BYTES: usize = 1280 << 10;
/// Of all the larger requests that are being read.
pub const LARGE_REQUESTS_BYTES: usize = 256 << 20;
/// Of all the lists in one request.
pub const REQUEST_ELEMENTS: usize = 250_000;
/// Of one batch, once it is decompressed and has Tailcast's framing.
pub const BATCH_BYTES: usize = MAX_RECORD_BYTES;
/// Of all batches of one request, once they are decompressed.
pub const EXPANDED_REQUEST_BYTES: usize = 128 << 20;
/// Of all connections' records that are not yet durable.
pub const UNACKNOWLEDGED_BYTES: usize = 256 << 20;
/// The records of one response, unless its first is larger.
pub const FETCH_BYTES: usize = 16 << 20;
/// Requests of one connection that have been read and not answered.
pub const REQUESTS_IN_FLIGHT: usize = 256;

pub const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// For the rest of a request that has begun, and for a client to take a response.
pub const TRANSFER_TIMEOUT: Duration = Duration::from_secs(60);
pub const IDLE_TIMEOUT: Duration = Duration::from_secs(600);
