//! One read of one shard: from a block that another consumer has read, in place from shared memory, or by a copy.

use super::{
    check::{check, has_whole_frame},
    cursor::Cursor,
};
use crate::{
    Error, ReadStats, buffers,
    read::{Block, Content, Fetcher, HEADROOM_BYTES, Lookup, Origin, READ_AHEAD_BYTES, Received},
};
use std::{sync::Arc, time::Duration};
use tailcast_proto::{Offset, datagram::MAX_READ_CHUNKS, limits::CHUNK_BYTES};

/// Where the slots of a shard's chunks are scattered, it is cheaper to copy many than to pin each few.
const LEAST_PARTIAL_LOAN_BYTES: usize = 16 << 10;

pub(super) enum Outcome {
    /// The bytes were in the process already, or in its mapping.
    Local,
    /// The cache had the first of the bytes at least.
    Cached,
    /// It had none of the first, and `is_whole` none at all.
    Missed { is_whole: bool },
}

pub(super) struct Step<'a> {
    pub fetcher: &'a Fetcher,
    pub cursor: &'a mut Cursor,
    pub stats: &'a mut ReadStats,
    /// Of the bytes after the cursor's end. There is at least one.
    pub len: usize,
    /// It may take no more than this of a shared block.
    pub limit: Offset,
    pub hedge_after: Duration,
}

impl Step<'_> {
    /// Moves the cursor's end forward.
    pub async fn run(&mut self) -> Result<Outcome, Error> {
        let Self { fetcher, len, .. } = *self;
        let shard = self.cursor.shard;
        let frame = self.cursor.next_offset();
        if self.cursor.damage.is_some() {
            let _permit = fetcher.miss_permit(shard, len).await?;
            fetcher
                .read_from_owner(shard, self.cursor.end(), self.cursor.window.room(len), self.stats)
                .await?;
            self.cursor.window.fill(len);
            return Ok(Outcome::Missed { is_whole: false });
        }
        if self.cursor.ahead.is_some() && Box::pin(self.take_read_ahead()).await {
            return Ok(Outcome::Missed { is_whole: true });
        }
        let is_shared = fetcher.blocks.is_shared(shard);
        if is_shared && fetcher.blocks.find(shard, frame).is_some_and(|block| self.reuse(block)) {
            return Ok(Outcome::Local);
        }
        let may_be_cached = self.cursor.missed <= self.cursor.end();
        if may_be_cached && self.borrow(is_shared).await {
            return Ok(Outcome::Local);
        }
        let before = *self.stats;
        // A copy from a mapping is over before another consumer could begin to wait for it.
        let mut outcome = Outcome::Missed { is_whole: false };
        if may_be_cached && fetcher.is_mapped() {
            outcome = self.copy_cached().await;
        }
        let mut _claim = None;
        if is_shared && matches!(outcome, Outcome::Missed { .. }) {
            match Box::pin(fetcher.blocks.find_or_claim(shard, frame)).await {
                Lookup::Found(block) if self.reuse(block.clone()) => return Ok(Outcome::Local),
                Lookup::Found(_) => {}
                Lookup::Fetch(claim) => _claim = claim,
            }
        }
        if may_be_cached && !fetcher.is_mapped() {
            outcome = self.copy_cached().await;
        }
        if let Outcome::Missed { .. } = outcome {
            self.copy_missed().await?;
        }
        if is_shared && let Some(checked) = check(self.cursor.next_mark(), self.cursor.window.unparsed()) {
            let origin = Origin::between(before, *self.stats);
            let content = self.cursor.window.take();
            self.share(Block { start: frame, content, checked, origin });
        }
        Ok(outcome)
    }

    /// Returns whether the next bytes had been read ahead.
    async fn take_read_ahead(&mut self) -> bool {
        let from = self.cursor.end();
        let Cursor { ahead, window, stop, .. } = &mut *self.cursor;
        let taken = match ahead.as_mut().filter(|_| from + READ_AHEAD_BYTES <= *stop) {
            Some(ahead) => ahead.take(from, self.stats).await,
            None => None,
        };
        let Some(buffer) = taken else {
            *ahead = None;
            return false;
        };
        if window.can_adopt() {
            window.adopt(buffer, READ_AHEAD_BYTES);
        } else {
            window.room(READ_AHEAD_BYTES).copy_from_slice(&buffer[HEADROOM_BYTES..][..READ_AHEAD_BYTES]);
            window.fill(READ_AHEAD_BYTES);
            buffers::give_back(buffer);
        }
        true
    }

    /// Returns whether the block has more for the cursor.
    fn reuse(&mut self, block: Arc<Block>) -> bool {
        let next = self.cursor.next_mark();
        let end = block.end().min(self.limit);
        let new = end.since(self.cursor.end());
        let position = next.offset.since(block.start);
        // A checkpoint could name a place where no frame begins, and the block's checks say nothing of that.
        let is_usable = new > 0 && has_whole_frame(next, &block.content[position..]);
        if is_usable {
            *block.origin.bytes(self.stats) += new as u64;
            self.stats.reused_bytes += new as u64;
            self.stats.lent_bytes += if block.is_lent() { new as u64 } else { 0 };
            let unparsed = position..end.since(block.start);
            self.cursor.window.show_block(block, unparsed);
        }
        is_usable
    }

    /// Returns whether bytes have been lent to the cursor.
    async fn borrow(&mut self, is_shared: bool) -> bool {
        let next = self.cursor.next_mark();
        let from = self.cursor.end();
        let Some((loan, origin)) = self.fetcher.lend(self.cursor.shard, next.offset..from + self.len).await
        else {
            return false;
        };
        let new = (next.offset + loan.len()).since(from);
        if new < self.len.min(LEAST_PARTIAL_LOAN_BYTES) || !has_whole_frame(next, &loan) {
            return false;
        }
        match is_shared.then(|| check(next, &loan)).flatten() {
            Some(checked) => {
                self.share(Block { start: next.offset, content: Content::Lent(loan), checked, origin })
            }
            None => self.cursor.window.show_loan(loan),
        }
        *origin.bytes(self.stats) += new as u64;
        self.stats.lent_bytes += new as u64;
        true
    }

    fn share(&mut self, block: Block) {
        let block = Arc::new(block);
        self.fetcher.blocks.insert(self.cursor.shard, &block);
        let unparsed = 0..block.content.len();
        self.cursor.window.show_block(block, unparsed);
    }

    /// Copies what the cache has from the cursor's end on, and notes what it lacks after that.
    async fn copy_cached(&mut self) -> Outcome {
        let Self { fetcher, len, hedge_after, .. } = *self;
        let from = self.cursor.end();
        let _permit = fetcher.cache_permit(len).await;
        let shard = self.cursor.shard;
        // A longer step is one that expects a miss, and must learn how far that goes.
        let may_adopt = len <= MAX_READ_CHUNKS as usize * CHUNK_BYTES && self.cursor.window.can_adopt();
        let received = match may_adopt {
            true => fetcher.receive_cached(shard, from..from + len, hedge_after, self.stats).await,
            false => None,
        };
        let (buffer, end, missing) = match received {
            Some(Received { buffer, len, missing }) => (Some(buffer), from + len, missing),
            None => {
                let out = self.cursor.window.room(len);
                (None, from + len, fetcher.read_cached(shard, from, out, hedge_after, self.stats).await)
            }
        };
        let missing = missing.unwrap_or(end..end);
        self.cursor.missed = missing.end;
        if missing.start == from {
            self.cursor.release_buffer();
            return Outcome::Missed { is_whole: missing.end == end };
        }
        match buffer {
            Some(buffer) => self.cursor.window.adopt(buffer, missing.start.since(from)),
            None => self.cursor.window.fill(missing.start.since(from)),
        }
        if fetcher.is_mapped() { Outcome::Local } else { Outcome::Cached }
    }

    async fn copy_missed(&mut self) -> Result<(), Error> {
        let Cursor { shard, missed, .. } = *self.cursor;
        let from = self.cursor.end();
        let len = missed.since(from);
        let _permit = self.fetcher.miss_permit(shard, len).await?;
        self.fetcher.read_missed(shard, from, self.cursor.window.room(len), self.stats).await?;
        self.cursor.window.fill(len);
        Ok(())
    }
}
