//! The bytes that a cursor has read: in a buffer of its own, in a spare one, in shared memory, or in a shared block.

use crate::{
    buffers,
    read::{Block, Content, HEADROOM_BYTES},
};
use std::{ops::Range, sync::Arc};
use tailcast_hugepages::Loan;

/// The start of a frame that is longer than this stays in a spare buffer, rather than be copied at every step.
const MAX_SET_ASIDE_BYTES: usize = 64 << 10;

#[derive(Default)]
enum Storage {
    /// The window's own small buffer.
    #[default]
    Own,
    Spare(Vec<u8>),
    Lent(Loan),
    Shared(Arc<Block>),
}

#[derive(Default)]
pub(super) struct Window {
    storage: Storage,
    own: Vec<u8>,
    /// Of the storage: the bytes that have not been parsed.
    parsed: usize,
    filled: usize,
}

impl Window {
    #[inline]
    fn all(&self) -> &[u8] {
        match &self.storage {
            Storage::Own => &self.own,
            Storage::Spare(buffer) => buffer,
            Storage::Lent(loan) => loan,
            Storage::Shared(block) => &block.content,
        }
    }

    #[inline]
    pub fn unparsed(&self) -> &[u8] {
        &self.all()[self.parsed..self.filled]
    }

    #[inline]
    pub fn unparsed_len(&self) -> usize {
        self.filled - self.parsed
    }

    /// Passes over `len` bytes, and returns their position.
    #[inline]
    pub fn consume(&mut self, len: usize) -> usize {
        self.parsed += len;
        self.parsed - len
    }

    /// The bytes that have been parsed from `position` on. Positions last until the window is next filled or released.
    #[inline]
    pub fn parsed_from(&self, position: usize) -> &[u8] {
        &self.all()[position..self.parsed]
    }

    #[inline]
    pub fn block(&self) -> Option<&Block> {
        if let Storage::Shared(block) = &self.storage { Some(block) } else { None }
    }

    /// Forgets the bytes that have not been parsed.
    pub fn clear(&mut self) {
        self.replace(Storage::Own, 0..0);
    }

    fn replace(&mut self, storage: Storage, unparsed: Range<usize>) {
        if let Storage::Spare(buffer) = std::mem::replace(&mut self.storage, storage) {
            buffers::give_back(buffer);
        }
        self.parsed = unparsed.start;
        self.filled = unparsed.end;
    }

    /// The loan begins with the first byte that has not been parsed.
    pub fn show_loan(&mut self, loan: Loan) {
        let len = loan.len();
        self.replace(Storage::Lent(loan), 0..len);
    }

    /// `unparsed` begins with the first byte that has not been parsed.
    pub fn show_block(&mut self, block: Arc<Block>, unparsed: Range<usize>) {
        self.replace(Storage::Shared(block), unparsed);
    }

    /// Lends room for `len` more bytes. They count once `fill` is called.
    pub fn room(&mut self, len: usize) -> &mut [u8] {
        let kept = self.unparsed_len();
        let mut buffer = match &mut self.storage {
            Storage::Spare(buffer) => {
                buffer.copy_within(self.parsed..self.filled, 0);
                std::mem::take(buffer)
            }
            _ => {
                let mut buffer = buffers::take();
                buffer.resize(buffer.len().max(kept), 0);
                buffer[..kept].copy_from_slice(self.unparsed());
                buffer
            }
        };
        buffer.resize(buffer.len().max(kept + len), 0);
        self.parsed = 0;
        self.filled = kept;
        self.storage = Storage::Spare(buffer);
        let Storage::Spare(buffer) = &mut self.storage else { unreachable!("it has just been set") };
        &mut buffer[kept..][..len]
    }

    pub fn fill(&mut self, len: usize) {
        self.filled += len;
    }

    pub fn can_adopt(&self) -> bool {
        self.unparsed_len() <= HEADROOM_BYTES
    }

    /// Goes on with the `len` bytes that follow the headroom of `buffer`.
    pub fn adopt(&mut self, mut buffer: Vec<u8>, len: usize) {
        let start = HEADROOM_BYTES - self.unparsed_len();
        buffer[start..HEADROOM_BYTES].copy_from_slice(self.unparsed());
        self.replace(Storage::Spare(buffer), start..HEADROOM_BYTES + len);
    }

    /// Gives up the bytes that have not been parsed, to be shared.
    pub fn take(&mut self) -> Content {
        let content = match &mut self.storage {
            // A short block would keep the whole of a spare buffer.
            Storage::Spare(buffer) if 2 * (self.filled - self.parsed) >= buffer.capacity() => {
                let buffer = std::mem::take(buffer);
                self.storage = Storage::Own;
                Content::Spare(buffer, self.parsed..self.filled)
            }
            _ => Content::Owned(self.unparsed().into()),
        };
        self.clear();
        content
    }

    /// Lets go of its storage, and keeps only what has not been parsed.
    pub fn release(&mut self) {
        let kept = self.unparsed_len();
        match self.storage {
            Storage::Own => {}
            Storage::Spare(_) if kept > MAX_SET_ASIDE_BYTES => {}
            _ if kept > MAX_SET_ASIDE_BYTES => _ = self.room(0),
            _ => {
                let mut own = std::mem::take(&mut self.own);
                if own.capacity() < kept {
                    own = Vec::with_capacity(kept.next_power_of_two());
                }
                own.clear();
                own.extend_from_slice(self.unparsed());
                self.own = own;
                self.replace(Storage::Own, 0..kept);
            }
        }
    }

    /// Frees its own buffer if that holds nothing, so that a consumer that waits has no memory for bytes.
    pub fn shrink(&mut self) {
        if matches!(self.storage, Storage::Own) && self.filled == 0 {
            self.own = Vec::new();
        }
    }
}
