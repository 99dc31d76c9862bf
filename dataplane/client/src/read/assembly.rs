//! Putting the pieces of one chunk read together.

use crate::buffers;
use tailcast_proto::{
    Offset,
    datagram::{Chunks, MAX_READ_CHUNKS},
};

/// A smaller one would hold a large spare buffer for nothing.
pub(super) const LEAST_SPARE_BYTES: usize = 64 << 10;
/// A large assembly leaves this much free before its bytes. A consumer can then take its buffer over, and put there
/// the start of a frame that it has already.
pub(crate) const HEADROOM_BYTES: usize = 16 << 10;

pub(super) struct Assembly {
    /// Its mask holds the chunks that are neither complete nor known to be missing.
    pub wanted: Chunks,
    pub missing: u64,
    /// Only those of complete chunks count.
    bytes: Vec<u8>,
    headroom: usize,
    pub is_by_rdma: bool,
    /// Slots that were torn or recycled, and times that the node was busy.
    pub slot_retries: u64,
    pub busy_answers: u64,
    /// Contiguous bytes received of each chunk. A piece after a lost one is dropped, and the chunk is asked again.
    received: [u16; MAX_READ_CHUNKS as usize],
}

impl Assembly {
    pub fn new(wanted: Chunks) -> Self {
        let len = wanted.to.since(wanted.from);
        let (mut bytes, headroom) =
            if len >= LEAST_SPARE_BYTES { (buffers::take(), HEADROOM_BYTES) } else { (Vec::new(), 0) };
        bytes.resize(bytes.len().max(headroom + len), 0);
        Self {
            wanted,
            missing: 0,
            bytes,
            headroom,
            is_by_rdma: false,
            slot_retries: 0,
            busy_answers: 0,
            received: [0; _],
        }
    }

    pub fn add(&mut self, offset: Offset, data: &[u8]) {
        if !(self.wanted.from..self.wanted.to).contains(&offset) {
            return;
        }
        let bit = (offset.chunk() - self.wanted.from.chunk()) as u32;
        let chunk = self.wanted.range(bit);
        let received = &mut self.received[bit as usize];
        let end = offset + data.len();
        if (offset..end).contains(&(chunk.start + usize::from(*received))) && end <= chunk.end {
            self.bytes[self.headroom + offset.since(self.wanted.from)..][..data.len()].copy_from_slice(data);
            *received = end.since(chunk.start) as u16;
            self.wanted.mask &= !(u64::from(end == chunk.end) << bit);
        }
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes[self.headroom..]
    }

    /// The buffer of a large assembly, with its headroom.
    pub fn take_buffer(&mut self) -> Vec<u8> {
        assert!(self.headroom == HEADROOM_BYTES, "violated: only a large assembly gives up its buffer");
        std::mem::take(&mut self.bytes)
    }

    pub fn add_missing(&mut self, mask: u64) {
        self.missing |= self.wanted.mask & mask;
        self.wanted.mask &= !mask;
    }
}

impl Drop for Assembly {
    fn drop(&mut self) {
        if self.bytes.len() >= LEAST_SPARE_BYTES {
            buffers::give_back(std::mem::take(&mut self.bytes));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_chunks_with_a_lost_piece_stay_wanted() {
        let mut assembly = Assembly::new(Chunks::covering(Offset(4000)..Offset(12_300)));
        assembly.add(Offset(4000), &[1; 96]);
        assembly.add(Offset(6144), &[2; 2048]);
        assembly.add(Offset(8192), &[3; 4097]);
        assembly.add(Offset(99_999), &[4]);
        assembly.add_missing(0b1001);
        assert_eq!((assembly.wanted.mask, assembly.missing), (0b0110, 0b1000));

        assembly.add(Offset(4096), &[2; 2048]);
        assembly.add(Offset(4096), &[2; 2048]);
        assembly.add(Offset(6144), &[2; 2048]);
        assert_eq!(assembly.wanted.mask, 0b0100);
        assert_eq!(assembly.bytes[..4192], [[1; 96].as_slice(), &[2; 4096]].concat());
    }
}
