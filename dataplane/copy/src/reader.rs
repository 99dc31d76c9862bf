//! The sending end of a copy or of a consumer's range read: from the cache where it can, else from the files.

use crate::Shard;
use bytes::Bytes;
use tailcast_cache::CacheReader;
use tailcast_proto::{Mark, Offset, message::Message};
use tailcast_store::Job;

/// The most that one message carries, and so the most that one step copies.
const STEP_BYTES: usize = 256 << 10;

/// What a reader needs next.
#[derive(Debug)]
pub enum Step {
    /// It sent this many bytes from the cache, and can go on when the channel has room.
    Sent(usize),
    /// Run the job and pass its bytes to [`Reader::send`].
    Read(Job),
    /// Call again when the shard grows.
    Wait,
    Finished,
    /// The next byte is older than the oldest file.
    Gap,
}

#[derive(Debug)]
pub struct Reader {
    at: Offset,
    to: Offset,
    told: Option<Mark>,
}

impl Reader {
    /// With `to` at [`Offset::MAX`] it follows the shard.
    pub fn new(from: Offset, to: Offset) -> Self {
        Self { at: from, to, told: None }
    }

    pub fn follows(&self) -> bool {
        self.to == Offset::MAX
    }

    /// Deltas go out as they appear, and none waits for the one before it to be received.
    pub fn step(&mut self, shard: &Shard, cache: &CacheReader, mut out: impl FnMut(Bytes)) -> Step {
        if self.at >= self.to {
            return Step::Finished;
        }
        if self.follows() && self.told.replace(shard.latest) != Some(shard.latest) {
            out(Message::Mark(shard.latest).encode());
        }
        if self.at >= shard.cache_len() {
            return Step::Wait;
        }
        let Some((_, file_end)) = shard.log.file_at(self.at) else { return Step::Gap };
        let len = self.to.min(file_end).min(shard.cache_len()).since(self.at).min(STEP_BYTES);
        let mut bytes = Vec::new();
        cache.read_prefix(shard.key.shard, self.at, len, &mut bytes);
        if bytes.is_empty() {
            return shard.log.read(self.at, len).map_or(Step::Wait, Step::Read);
        }
        let sent = bytes.len();
        self.send(shard, bytes, out);
        Step::Sent(sent)
    }

    /// Sends the next bytes, which lie in one file.
    pub fn send(&mut self, shard: &Shard, bytes: Vec<u8>, mut out: impl FnMut(Bytes)) {
        if let Some((file, _)) = shard.log.file_at(self.at).filter(|(file, _)| file.start.offset == self.at) {
            out(Message::File(file).encode());
        }
        out(Message::data_header(self.at, bytes.len()));
        self.at = self.at + bytes.len();
        out(bytes.into());
    }
}
