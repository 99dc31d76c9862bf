//! The bytes of an append, laid out in memory so that the disk can take them from there.

use std::ops::Deref;

/// A direct write is of whole blocks, which begin at multiples of this in the file and in memory.
pub const BLOCK_BYTES: usize = 4096;

#[derive(Debug, Default)]
pub struct Buffer {
    /// Padding, and from `start` on the bytes.
    padded: Vec<u8>,
    start: u16,
    /// Where the first byte lies within its block of memory, unless that is by chance.
    phase: Option<u16>,
}

fn phase_of(position: usize) -> u16 {
    (position % BLOCK_BYTES) as u16
}

impl Buffer {
    /// For bytes that will lie at `position` in their file. With no `capacity` it takes no memory yet.
    pub fn new(position: usize, capacity: usize) -> Self {
        let mut buffer = Self { phase: Some(phase_of(position)), ..Self::default() };
        buffer.reserve(capacity);
        buffer
    }

    /// Has `fill` add up to `most` bytes to the end of the vector, whose earlier content it leaves alone.
    pub fn extend_with(&mut self, most: usize, fill: impl FnOnce(&mut Vec<u8>)) {
        self.reserve(most);
        fill(&mut self.padded);
    }

    pub fn extend_from_slice(&mut self, bytes: &[u8]) {
        self.extend_with(bytes.len(), |padded| padded.extend_from_slice(bytes));
    }

    pub fn truncate(&mut self, len: usize) {
        self.padded.truncate(self.start() + len);
    }

    /// A vector that grew by itself would move the bytes within their blocks.
    fn reserve(&mut self, more: usize) {
        if self.padded.capacity() - self.padded.len() >= more {
            return;
        }
        let capacity = (self.len() + more).max(2 * self.len());
        // Less than a block is never written directly.
        let phase = self.phase.filter(|_| capacity >= BLOCK_BYTES);
        let mut padded = Vec::<u8>::with_capacity(capacity + phase.map_or(0, |_| BLOCK_BYTES));
        let start =
            phase.map_or(0, |phase| phase_of(usize::from(phase).wrapping_sub(padded.as_ptr().addr())));
        padded.resize(start.into(), 0);
        padded.extend_from_slice(self);
        self.padded = padded;
        self.start = start;
    }

    /// Whether its blocks are the file's, if it is written at `position`.
    pub(crate) fn is_aligned_for(&self, position: u64) -> bool {
        self.phase == Some(phase_of(position as usize))
    }

    /// Where the bytes begin in the vector.
    pub(crate) fn start(&self) -> usize {
        self.start.into()
    }

    /// The vector, for a system call to hold. Nothing else may be done with the buffer until it is given back.
    pub(crate) fn lend(&mut self) -> Vec<u8> {
        std::mem::take(&mut self.padded)
    }

    pub(crate) fn give_back(&mut self, padded: Vec<u8>) {
        self.padded = padded;
    }
}

/// Such bytes go through the page cache.
impl From<Vec<u8>> for Buffer {
    fn from(padded: Vec<u8>) -> Self {
        Self { padded, start: 0, phase: None }
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.padded[self.start()..]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_bytes_keep_their_place_in_a_block_as_it_grows() {
        for position in [0, 1, 4095, 70_000] {
            let mut buffer = Buffer::new(position, 0);
            let mut expected = Vec::new();
            for piece in (0..200).map(|number| vec![number; 777]) {
                buffer.extend_from_slice(&piece);
                expected.extend(piece);
                let is_aligned = buffer.as_ptr().addr() % BLOCK_BYTES == position % BLOCK_BYTES;
                assert!(is_aligned || buffer.len() < BLOCK_BYTES);
            }
            assert!(*buffer == expected && buffer.is_aligned_for(position as u64));
        }
    }
}
