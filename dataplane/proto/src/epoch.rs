//! Epochs, which tell one history of a shard from another.
//!
//! A source begins an epoch, and a file, with its first write after it has started or taken over. So the byte at a
//! stream, shard, epoch and offset never changes, even if the source is restored from a backup or replaced. The first
//! frame of every file lists the shard's epochs so far, and the list therefore travels wherever the bytes do.

use crate::{Malformed, Mark, Name, Offset};
use bytes::{Buf, BufMut};
use serde::{Deserialize, Serialize};
use std::sync::Arc;

/// Beyond this the oldest are forgotten.
pub const MAX_EPOCHS: usize = 1024;
const EPOCH_BYTES: usize = 32;
/// Ends the first frame of a file that lists its epochs. The last byte is the version of the list.
const TRAILER: &[u8; 8] = b"epochs\0\x01";

/// Drawn at random by the source that begins the epoch.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct EpochId(pub u64);

impl EpochId {
    /// Of the bytes before the first listed epoch, such as those that an earlier release wrote.
    pub const UNLISTED: Self = Self(0);
}

impl From<EpochId> for String {
    fn from(id: EpochId) -> Self {
        format!("{:016x}", id.0)
    }
}

impl TryFrom<String> for EpochId {
    type Error = std::num::ParseIntError;

    fn try_from(hex: String) -> Result<Self, Self::Error> {
        u64::from_str_radix(&hex, 16).map(Self)
    }
}

/// One cluster's time as a stream's source. Of two terms the greater wins, in every cluster.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Term {
    /// How many promotions have led to it.
    pub generation: u32,
    /// The checksum of the source's name, which decides between two promotions that did not know of each other.
    pub tie_break: u32,
}

impl Term {
    pub fn new(generation: u32, source: &Name) -> Self {
        match generation {
            0 => Self::default(),
            _ => Self { generation, tie_break: crate::checksum::of(source.as_str().as_bytes()) },
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Epoch {
    pub id: EpochId,
    pub start: Mark,
    pub term: Term,
}

/// A shard's epochs, oldest first. It is empty while an earlier release has written the shard's last file.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Epochs(Arc<[Epoch]>);

impl FromIterator<Epoch> for Epochs {
    fn from_iter<I: IntoIterator<Item = Epoch>>(epochs: I) -> Self {
        Self(epochs.into_iter().collect())
    }
}

impl Epochs {
    pub fn as_slice(&self) -> &[Epoch] {
        &self.0
    }

    /// These and then `next`.
    pub fn and(&self, next: Epoch) -> Self {
        let earlier = self.before(next.start.offset);
        earlier[earlier.len().saturating_sub(MAX_EPOCHS - 1)..].iter().copied().chain([next]).collect()
    }

    /// Those that hold bytes below `end`.
    pub fn before(&self, end: Offset) -> &[Epoch] {
        &self.0[..self.0.partition_point(|epoch| epoch.start.offset < end)]
    }

    pub fn last_id(&self) -> EpochId {
        self.0.last().map_or(EpochId::UNLISTED, |epoch| epoch.id)
    }

    /// The term of the newest.
    pub fn term(&self) -> Term {
        self.0.last().map(|epoch| epoch.term).unwrap_or_default()
    }

    /// Where the epoch after `id` begins. That is [`Offset::MAX`] for the newest, and `None` if `id` is not listed.
    pub fn end_of(&self, id: EpochId) -> Option<Offset> {
        let next = match id {
            EpochId::UNLISTED => 0,
            _ => self.0.iter().rposition(|epoch| epoch.id == id)? + 1,
        };
        Some(self.0.get(next).map_or(Offset::MAX, |epoch| epoch.start.offset))
    }

    pub(crate) fn put(&self, out: &mut impl BufMut) {
        for epoch in self.as_slice() {
            out.put_u64_le(epoch.id.0);
            epoch.start.put(out);
            out.put_u32_le(epoch.term.generation);
            out.put_u32_le(epoch.term.tie_break);
        }
    }

    /// Takes all of `bytes`.
    pub(crate) fn get(mut bytes: &[u8]) -> Result<Self, Malformed> {
        let mut epochs: Vec<Epoch> = Vec::new();
        while !bytes.is_empty() {
            let epoch = Epoch {
                id: EpochId(bytes.try_get_u64_le()?),
                start: Mark::get(&mut bytes)?,
                term: Term { generation: bytes.try_get_u32_le()?, tie_break: bytes.try_get_u32_le()? },
            };
            let is_in_order = epochs.last().is_none_or(|last| last.start.offset < epoch.start.offset);
            if !is_in_order || epochs.len() == MAX_EPOCHS {
                return Err(Malformed);
            }
            epochs.push(epoch);
        }
        Ok(Self(epochs.into()))
    }

    /// Ends the body of a file's first frame.
    pub fn put_in_file_start(&self, body: &mut Vec<u8>) {
        self.put(body);
        body.put_u16_le(self.0.len() as u16);
        body.put_slice(TRAILER);
    }

    /// The list in the body of a file's first frame.
    pub fn of_file_start(body: &[u8]) -> Self {
        Self::listed_in(body).and_then(|bytes| Self::get(bytes).ok()).unwrap_or_default()
    }

    /// The same as `of_file_start(body).last_id()`, without allocating.
    pub fn last_id_in_file_start(body: &[u8]) -> EpochId {
        let last = Self::listed_in(body).and_then(|bytes| bytes.last_chunk::<EPOCH_BYTES>()?.first_chunk());
        last.map_or(EpochId::UNLISTED, |id| EpochId(u64::from_le_bytes(*id)))
    }

    fn listed_in(body: &[u8]) -> Option<&[u8]> {
        let (rest, count) = body.strip_suffix(TRAILER)?.split_last_chunk()?;
        rest.get(rest.len().checked_sub(usize::from(u16::from_le_bytes(*count)) * EPOCH_BYTES)?..)
    }
}

/// Which bytes of a shard someone has: those below `end`, as `epochs` wrote them.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct History {
    pub epochs: Epochs,
    pub end: Offset,
}

impl History {
    /// Its epochs, less those that it has been told of and has not reached.
    pub fn held(&self) -> &[Epoch] {
        self.epochs.before(self.end)
    }

    /// The term in which its last byte was written.
    pub fn term(&self) -> Term {
        self.held().last().map(|epoch| epoch.term).unwrap_or_default()
    }

    /// The first place at which both have bytes, and those differ. `None` if one is a prefix of the other.
    ///
    /// An earlier release lists no epochs, and the list begins anew after its files. So two lists may have no epoch in
    /// common and still be of one history, if the longer history's list begins after the shorter one's end.
    pub fn fork(&self, other: &Self) -> Option<Mark> {
        let (ours, theirs) = (self.held(), other.held());
        let shared_end = self.end.min(other.end);
        let position = |epoch: &Epoch| theirs.iter().rposition(|their| their.id == epoch.id);
        let common =
            ours.iter().enumerate().rev().find_map(|(at, epoch)| Some((at + 1, position(epoch)? + 1)));
        let begins_within = |epochs: &[Epoch], end| {
            end == self.end.max(other.end)
                && epochs.first().is_some_and(|first| first.start.offset < shared_end)
        };
        let (our_next, their_next) = match common {
            Some(next) => next,
            None if begins_within(ours, self.end) || begins_within(theirs, other.end) => (0, 0),
            None => return None,
        };
        let starts = ours.get(our_next).into_iter().chain(theirs.get(their_next)).map(|epoch| epoch.start);
        starts.min().filter(|start| start.offset < shared_end)
    }

    /// Whether it is known to hold all of `shorter`, and more.
    pub fn extends(&self, shorter: &Self) -> bool {
        let is_listed = |last: &Epoch| self.held().iter().any(|epoch| epoch.id == last.id);
        self.end > shorter.end && self.fork(shorter).is_none() && shorter.held().last().is_none_or(is_listed)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Sequence;

    fn mark(offset: u64) -> Mark {
        Mark { offset: Offset(offset), sequence: Sequence(offset / 10) }
    }

    fn epoch(id: u64, start: u64) -> Epoch {
        Epoch { id: EpochId(id), start: mark(start), term: Term::default() }
    }

    fn history(epochs: &[(u64, u64)], end: u64) -> History {
        History { epochs: epochs.iter().map(|(id, start)| epoch(*id, *start)).collect(), end: Offset(end) }
    }

    #[track_caller]
    fn assert_fork(a: &History, b: &History, at: Option<u64>) {
        assert_eq!([a.fork(b), b.fork(a)], [at.map(mark); 2]);
    }

    #[test]
    fn a_prefix_is_no_fork() {
        let whole = history(&[(1, 0), (2, 100)], 300);
        for shorter in [history(&[], 0), history(&[(1, 0)], 100), history(&[(1, 0), (2, 100)], 150)] {
            assert_fork(&whole, &shorter, None);
            assert!(whole.extends(&shorter) && !shorter.extends(&whole));
        }
    }

    #[test]
    fn a_restored_source_parts_where_its_backup_ended() {
        let restored = history(&[(1, 0), (2, 100)], 120);
        assert_fork(&restored, &history(&[(1, 0)], 200), Some(100));
        assert_fork(&restored, &history(&[(1, 0)], 101), Some(100));
        assert_fork(&restored, &history(&[(1, 0), (3, 100)], 120), Some(100));
        assert_fork(&restored, &history(&[(1, 0), (3, 50)], 900), Some(50));
        assert_fork(&restored, &history(&[(4, 0)], 10), Some(0));
    }

    #[test]
    fn an_epoch_that_has_not_been_reached_is_no_fork() {
        assert_fork(&history(&[(1, 0), (2, 100)], 100), &history(&[(1, 0)], 200), None);
    }

    #[test]
    fn a_source_that_is_restored_to_an_earlier_releases_data_is_found() {
        assert_fork(&history(&[(1, 100)], 300), &history(&[], 200), Some(100));
        assert_fork(&history(&[(1, 100)], 300), &history(&[], 100), None);
    }

    #[test]
    fn files_of_an_earlier_release_in_the_middle_of_a_history_are_no_fork() {
        let before = history(&[(1, 0)], 100);
        for later in [history(&[], 200), history(&[(2, 250)], 300)] {
            assert_fork(&before, &later, None);
            assert!(!later.extends(&before), "that cannot be known");
        }
    }

    #[test]
    fn a_list_survives_a_file_start_and_keeps_its_newest() {
        let epochs = (1..2000).fold(Epochs::default(), |epochs, id| epochs.and(epoch(id, id * 10)));
        assert_eq!((epochs.as_slice().len(), epochs.last_id()), (MAX_EPOCHS, EpochId(1999)));
        let mut body = b"the producers".to_vec();
        assert_eq!(Epochs::of_file_start(&body), Epochs::default());
        epochs.put_in_file_start(&mut body);
        assert_eq!(Epochs::of_file_start(&body), epochs);
        assert_eq!(Epochs::last_id_in_file_start(&body), EpochId(1999));
        assert_eq!(Epochs::of_file_start(&body[body.len() - 50..]), Epochs::default());
    }
}
