//! A shard as one cluster holds it.

use tailcast_cache::Shadow;
use tailcast_proto::{Head, Mark, Offset, ShardKey};
use tailcast_store::Log;

/// The files and the cached end. The cache is never behind the files.
pub struct Shard {
    pub key: ShardKey,
    pub log: Log,
    pub shadow: Shadow,
    /// The last known mark at or below the cached end.
    pub latest: Mark,
}

impl Shard {
    /// Takes what recovery found.
    pub fn new(key: ShardKey, log: Log, latest: Mark, partial_chunk: Vec<u8>) -> Self {
        Self { key, shadow: Shadow::new(key.shard, log.end(), partial_chunk), log, latest }
    }

    pub fn cache_len(&self) -> Offset {
        self.shadow.end()
    }

    pub fn head(&self) -> Head {
        Head {
            start: self.log.start(),
            latest: self.latest,
            cache_len: self.cache_len(),
            durable_len: self.log.end(),
        }
    }
}
