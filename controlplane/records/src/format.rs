//! The forms that records have in files and pipes.

use clap::ValueEnum;

/// In `binary`, the length of a key or a value that is absent, and the shard that is left to the producer.
pub const ABSENT: u32 = u32::MAX;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Format {
    /// Each value is a line
    Raw,
    /// A line of JSON with shard, sequence, time, key and value, and any timestamp and headers; in base64 where they are not UTF-8
    Json,
    /// The shard, the key's length and the value's length (u32, little-endian), then the key and the value. It has no timestamps or headers
    Binary,
}
