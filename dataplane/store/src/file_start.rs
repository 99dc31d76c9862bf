//! The body of the frame that opens every file.

use crate::Producers;
use bytes::{Buf, BufMut};
use tailcast_proto::{Epochs, Malformed, ShardId, ShardKey, StreamId};

const MAGIC: u64 = u64::from_le_bytes(*b"tailcast");
const VERSION: u16 = 1;

pub(crate) fn put(key: ShardKey, producers: &Producers, epochs: &Epochs) -> Vec<u8> {
    let mut body = Vec::new();
    body.put_u64_le(MAGIC);
    body.put_u16_le(VERSION);
    body.put_u128_le(key.stream.0);
    body.put_u32_le(key.shard.0);
    producers.put(&mut body);
    epochs.put_in_file_start(&mut body);
    body
}

/// Checks that the file is of this version and belongs to `key`. An error says why not.
pub(crate) fn get(key: ShardKey, mut body: &[u8]) -> Result<Producers, String> {
    let bytes = &mut body;
    match (bytes.try_get_u64_le(), bytes.try_get_u16_le()) {
        (Ok(MAGIC), Ok(VERSION)) => {}
        (Ok(MAGIC), Ok(version)) => {
            return Err(format!("it has format {version}; run a release that knows it"));
        }
        _ => return Err("it is not a shard file; move it away".into()),
    }
    let mut rest = || -> Result<_, Malformed> {
        let owner =
            ShardKey { stream: StreamId(bytes.try_get_u128_le()?), shard: ShardId(bytes.try_get_u32_le()?) };
        Ok((owner, Producers::get(bytes)?))
    };
    match rest() {
        Ok((owner, producers)) if owner == key => Ok(producers),
        _ => Err("it belongs to another stream or shard; move it away".into()),
    }
}
