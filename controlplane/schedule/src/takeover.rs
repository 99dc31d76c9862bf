//! How a shard is opened and handed to a loop.

use crate::{
    shard_directory::ShardDirectory,
    work::{StorageKind, Work},
};
use std::io;
use tailcast_api::Part;
use tailcast_engine::{Ownership, Task};
use tailcast_proto::{EpochId, Mark, Offset, OwnerEpoch, ShardKey, lease::Claimant};
use tailcast_store::{Log, Medium, Origin, Recovered, recover_on};

/// The most that a new owner puts back into the cache, of what its predecessor had not.
const MAX_WARM_BYTES: usize = 32 << 20;

#[derive(Clone, Copy, Debug)]
pub struct Takeover {
    key: ShardKey,
    work: Work,
    nonce: u64,
    /// How far the cluster's cache has the shard.
    published: Offset,
}

impl Takeover {
    /// `nonce` is a fresh random number, and `parts` are of the nodes that answered.
    pub fn new(key: ShardKey, incarnation: u64, work: Work, nonce: u64, parts: &[Part]) -> Self {
        let of_stream = parts.iter().filter(|part| (part.id, part.incarnation) == (key.stream, incarnation));
        let cached = of_stream.filter_map(|part| *part.cached.get(key.shard.index())?).max();
        Self { key, work, nonce, published: cached.map_or(Offset::MAX, Offset) }
    }

    /// Whether an error of [`Takeover::open`] means that a source must take its records back from other clusters. If
    /// so, it gives how far consumers may have seen the shard, or 0 if that is not known.
    pub fn lost_until(&self, error: &io::Error) -> Option<Offset> {
        let is_missing = matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::UnexpectedEof);
        let seen_end = if self.published == Offset::MAX { Offset(0) } else { self.published };
        (self.work == Work::Source && is_missing).then_some(seen_end)
    }

    /// Makes the shard's cut, if that is still to do, and opens its files. It blocks. `holder` is a unique name for the
    /// lease that a source takes on shared storage.
    pub fn open(
        &self,
        directory: &ShardDirectory,
        holder: &str,
        medium: &mut dyn Medium,
    ) -> io::Result<Recovered> {
        let path = directory.path();
        let origin = match (self.work, directory.storage()) {
            (Work::Source, StorageKind::Shared) => Origin::Leased(holder),
            (Work::Source, StorageKind::Sole) => Origin::Source,
            (Work::SoleCopy | Work::ScheduledCopy(_), _) => Origin::Copy,
            (Work::TailRelay, _) => {
                return Ok(Recovered {
                    log: Log::of_another(path),
                    latest: Mark::default(),
                    tail: Vec::new(),
                    producers: Default::default(),
                });
            }
        };
        directory.prepare(medium, origin == Origin::Copy, self.nonce)?;
        if !path.is_dir() {
            let text = format!("{} is missing; restore it, or delete the stream", path.display());
            return Err(io::Error::new(io::ErrorKind::NotFound, text));
        }
        recover_on(medium, &path, self.key, origin, self.published, MAX_WARM_BYTES)
    }

    pub fn key(&self) -> ShardKey {
        self.key
    }

    pub(crate) fn work(&self) -> Work {
        self.work
    }

    pub(crate) fn ownership(&self, recovered: Recovered) -> Ownership {
        let task = match self.work {
            Work::Source => Task::Source(EpochId(self.nonce.max(1))),
            Work::SoleCopy => Task::Copy(None),
            Work::ScheduledCopy(given) => {
                Task::Copy(Some(Claimant { epoch: given.epoch, writer: given.node, nonce: self.nonce }))
            }
            Work::TailRelay => Task::TailRelay,
        };
        Ownership {
            key: self.key,
            recovered,
            published: self.published,
            task,
            owner_epoch: OwnerEpoch::begin(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::KEY;

    #[test]
    fn a_new_owner_goes_on_from_the_longest_head_that_any_node_has() {
        let part = |cached| Part {
            id: KEY.stream,
            incarnation: 0,
            owned: Vec::new(),
            cached,
            running: Vec::new(),
            lost: Vec::new(),
            epoch: 0,
        };
        let published = |parts: &[Part]| Takeover::new(KEY, 0, Work::Source, 0, parts).published;
        assert_eq!(published(&[part(vec![Some(5)]), part(vec![Some(9)]), part(Vec::new())]), Offset(9));
        assert_eq!(published(&[part(vec![None])]), Offset::MAX);
        assert_eq!(published(&[Part { incarnation: 1, ..part(vec![Some(5)]) }]), Offset::MAX);
    }
}
