//! Histories for the tests of consumers and producers.

use tailcast_api::{Owner, ShardHistory};
use tailcast_proto::{Epoch, EpochId, Epochs, Mark, Offset, Term};

/// Each epoch is its id, its start and its generation.
pub type EpochList<'a> = &'a [(u64, u64, u32)];

/// `mark` says what the starts count.
pub fn epochs(list: EpochList<'_>, mark: fn(u64) -> Mark) -> Epochs {
    let epoch = |&(id, start, generation)| Epoch {
        id: EpochId(id),
        start: mark(start),
        term: Term { generation, tie_break: 0 },
    };
    list.iter().map(epoch).collect()
}

/// A shard that is whole and durable from its first record up to `end`.
pub fn shard_history(epochs: Epochs, end: Mark) -> ShardHistory {
    ShardHistory {
        epochs: Some(epochs),
        end: end.offset,
        whole_end: end.offset,
        durable_end: end.offset,
        start: Mark::default(),
        latest: end,
        acknowledged: Offset(0),
        known_term: Term::default(),
        fork: None,
        owner: Owner { node: 0, loop_index: 0 },
    }
}
