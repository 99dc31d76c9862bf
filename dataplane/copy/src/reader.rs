//! The sending end of a copy or of a consumer's range read: from the cache where it can, else from the files.

use crate::Shard;
use bytes::Bytes;
use tailcast_cache::CacheReader;
use tailcast_proto::{
    EpochId, Epochs, FileName, History, Mark, Offset,
    message::{Follow, Message},
};
use tailcast_store::Job;

/// The most that one message carries, and so the most that one step copies.
const STEP_BYTES: usize = 256 << 10;

/// What a reader needs next.
#[derive(Debug)]
pub enum Step {
    /// It sent this many bytes from the cache, and can go on when the channel has room.
    Sent(usize),
    /// Run the job, which reads a block from this offset on, and pass its bytes to [`Reader::send`]. Blocks are
    /// aligned, so readers near each other ask for the same one.
    Read(Offset, Job),
    /// Call again when the shard grows.
    Wait,
    Finished,
    /// The next byte is older than this, the oldest file.
    Gone(FileName),
}

#[derive(Debug)]
pub struct Reader {
    at: Offset,
    to: Offset,
    told: Option<Mark>,
    /// For the first step of one that follows.
    jump_after: Option<u64>,
    /// What its peer has been told of the shard's epochs, if that understands them.
    told_epoch: Option<Told>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Told {
    Nothing,
    Unknown,
    Newest(EpochId),
}

impl Reader {
    pub fn range(from: Offset, to: Offset) -> Self {
        Self { at: from, to, told: None, jump_after: None, told_epoch: None }
    }

    /// For a child cluster that understands [`Message::History`].
    pub fn with_epochs(self) -> Self {
        Self { told_epoch: Some(Told::Nothing), ..self }
    }

    /// Says which history the next bytes are of, unless the peer knows that or would not understand.
    pub fn tell_history(&mut self, shard: &Shard, mut out: impl FnMut(Bytes)) {
        let Some(told) = &mut self.told_epoch else { return };
        let epochs = shard.log.epochs();
        let current = epochs.map(Epochs::last_id).map_or(Told::Unknown, Told::Newest);
        if std::mem::replace(told, current) != current {
            let history = epochs.map(|epochs| History { epochs: epochs.clone(), end: shard.end() });
            out(Message::History(history).encode());
        }
    }

    /// Takes on the range that follows its own. Returns false for any other.
    pub fn extend(&mut self, from: Offset, to: Offset) -> bool {
        let is_next = from == self.to && (from..Offset::MAX).contains(&to);
        self.to = if is_next { to } else { self.to };
        is_next
    }

    pub fn following(follow: &Follow) -> Self {
        let reader = Self { jump_after: Some(follow.jump_after), ..Self::range(follow.from, Offset::MAX) };
        if follow.has_epochs { reader.with_epochs() } else { reader }
    }

    /// Skips to the live tail if the follower begins far behind, or if its next bytes have not been copied here yet.
    fn jump(&mut self, shard: &Shard, out: &mut impl FnMut(Bytes)) {
        let is_far = self.jump_after.take().is_some_and(|most| shard.end().since(self.at) as u64 > most);
        let tail = Offset::of_chunk(shard.latest.offset.chunk()).max(shard.floor);
        if (is_far || (shard.log.end()..shard.floor).contains(&self.at)) && self.at < tail {
            shard.log.files_in(self.at..tail).for_each(|file| out(Message::File(file).encode()));
            out(Message::Jump(tail).encode());
            self.at = tail;
        }
    }

    /// The next byte that it sends.
    pub fn at(&self) -> Offset {
        self.at
    }

    pub fn follows(&self) -> bool {
        self.to == Offset::MAX
    }

    /// Deltas go out as they appear, and none waits for the one before it to be received.
    pub fn step(&mut self, shard: &Shard, cache: &CacheReader, mut out: impl FnMut(Bytes)) -> Step {
        if self.at >= self.to {
            return Step::Finished;
        }
        self.tell_history(shard, &mut out);
        if let Some(oldest) = shard.starts_after(self.at) {
            return Step::Gone(oldest);
        }
        if self.follows() {
            self.jump(shard, &mut out);
            if self.told.replace(shard.latest) != Some(shard.latest) {
                out(Message::Mark(shard.latest).encode());
            }
        }
        if self.at >= shard.end() {
            return Step::Wait;
        }
        let Some((_, file_end)) = shard.log.file_at(self.at) else { return Step::Wait };
        let len = self.to.min(file_end).min(shard.end()).since(self.at).min(STEP_BYTES);
        let mut bytes = Vec::with_capacity(len);
        cache.read_prefix(shard.key.shard, self.at, len, &mut bytes);
        if bytes.is_empty() {
            return block_at(shard, self.at).map_or(Step::Wait, |(start, job)| Step::Read(start, job));
        }
        assert!(
            self.at + bytes.len() <= shard.end().min(file_end),
            "violated: a reader sends only bytes that have arrived, and of one file at a time"
        );
        Step::Sent(self.send(shard, self.at, &bytes.into(), out))
    }

    /// The read of the block at `at`, if the reader will come to that and the cache lacks it.
    pub fn later_read(&self, shard: &Shard, cache: &CacheReader, at: Offset) -> Option<(Offset, Job)> {
        let is_needed = at < self.to && cache.read_chunk(shard.key.shard, at, &mut [0]).is_none();
        is_needed.then(|| block_at(shard, at))?
    }

    /// Sends what it needs next of `bytes`, which lie in one file from `start` on. Returns how much that was.
    pub fn send(&mut self, shard: &Shard, start: Offset, bytes: &Bytes, mut out: impl FnMut(Bytes)) -> usize {
        let len = (start + bytes.len()).min(self.to).since(self.at);
        if self.at < start || len == 0 {
            return 0;
        }
        if let Some((file, _)) = shard.log.file_at(self.at).filter(|(file, _)| file.start.offset == self.at) {
            out(Message::File(file).encode());
        }
        out(Message::data_header(self.at, len));
        out(bytes.slice(self.at.since(start)..).slice(..len));
        self.at = self.at + len;
        len
    }
}

/// The read of the block that holds `at`, and where that block begins.
fn block_at(shard: &Shard, at: Offset) -> Option<(Offset, Job)> {
    let (file, _) = shard.log.file_at(at).filter(|_| at < shard.log.end())?;
    let block = Offset(at.0 / STEP_BYTES as u64 * STEP_BYTES as u64);
    let start = block.max(file.start.offset);
    Some((start, shard.log.read(start, (block + STEP_BYTES).since(start))?))
}
