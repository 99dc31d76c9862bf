//! What others may see of a shard that a loop owns.

use std::{path::PathBuf, time::Duration};
use tailcast_cache::CacheReader;
use tailcast_copy::Shard;
use tailcast_proto::{Epochs, Head, Heartbeat, Mark, Offset, ShardKey, Term, message::Refusal};

/// A shard as its readers see it, at one moment.
#[derive(Clone, Copy)]
pub(crate) struct ShardView<'a> {
    pub shard: &'a Shard,
    pub cache: &'a CacheReader,
    pub is_source: bool,
    /// Whether it is current enough to take a child from a working parent.
    pub is_fresh: bool,
    /// What its children are told.
    pub heartbeat: Heartbeat,
    /// Why a copy has stopped, if its parent no longer has the bytes that it lacks.
    pub gap: Option<&'a str>,
}

/// The refusal for a peer that knows of bytes that the source lacks. Under a lease another node may have taken over
/// and stored them, so the peer should ask again.
pub(crate) fn refusal_when_behind(shard: &Shard) -> Refusal {
    if shard.log.lease().is_some() { Refusal::Unavailable } else { Refusal::Failed }
}

/// A shard as the control plane sees it.
pub struct ShardReport {
    pub key: ShardKey,
    pub is_tail_relay: bool,
    /// A tail relay publishes no head, and reports an empty one.
    pub head: Head,
    pub files: usize,
    /// `None`, here and below, means for as long as the loop has had the shard.
    pub staleness: Option<Duration>,
    /// The age of the source's last heartbeat.
    pub silence: Option<Duration>,
    pub idle_for: Option<Duration>,
    pub history_bytes: usize,
    /// For a copy, bytes that upstream is known to have and this cluster lacks.
    pub lag_bytes: usize,
    /// Why the shard cannot be written or copied at present.
    pub problem: Option<String>,
    pub trouble: Option<Trouble>,
}

/// What a loop cannot put right by itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Trouble {
    /// The copy's bytes from here on have lost, and are to be set aside.
    Superseded(Mark),
    /// The copy's records from here on differ from its upstream's, and an operator must choose.
    Diverged(Mark),
    /// The cache may hold bytes that are not of the shard's history.
    StaleCache,
    /// The last file is gone, which reached this far.
    FilesGone(Offset),
}

/// Which bytes a shard's owner has.
#[derive(Clone, Debug)]
pub struct ShardState {
    pub key: ShardKey,
    pub incarnation: u64,
    pub epochs: Option<Epochs>,
    pub end: Offset,
    pub whole_end: Offset,
    pub durable_end: Offset,
    pub start: Mark,
    pub latest: Mark,
    pub acknowledged: Offset,
    pub known_term: Term,
    /// See [`Trouble::Diverged`].
    pub fork: Option<Mark>,
    /// Its path, and how long it must be.
    pub last_file: Option<(PathBuf, u64)>,
    /// For a writer on shared storage that has never been current: its directory, and how far it knows of the files.
    pub(crate) known_files: Option<(PathBuf, Offset)>,
    /// It may write, and hears nothing from its source.
    pub(crate) is_unfed: bool,
}

impl ShardState {
    /// Whether the writer before this one has stored more than this one has. That may have been confirmed to the source,
    /// so this one cannot speak for the cluster yet. It may read the directory.
    pub fn is_overtaken(&self) -> bool {
        let has_more = |(directory, known): &(PathBuf, Offset)| {
            tailcast_store::end_of_files(directory).is_ok_and(|end| end > *known)
        };
        self.known_files.as_ref().is_some_and(has_more)
    }

    /// Whether it will get those bytes only by opening the files again.
    pub fn must_reopen(&self) -> bool {
        self.is_unfed && self.is_overtaken()
    }
}
