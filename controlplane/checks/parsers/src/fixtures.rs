//! What the checks share.

use tailcast_proto::{ShardId, ShardKey, StreamId};
use tempfile::TempDir;

pub const KEY: ShardKey = ShardKey { stream: StreamId(1), shard: ShardId(0) };

/// In memory if it can be, so that syncs take no time.
pub fn scratch() -> TempDir {
    tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).expect("a directory")
}
