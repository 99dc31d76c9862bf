//! A stream of one shard, with a real cache and real files.

use crate::common::{Policy, SharedCache};
use std::{
    path::Path,
    sync::Arc,
    time::{Duration, Instant},
};
use tailcast_cache::LaneWriter;
use tailcast_copy::Shard;
use tailcast_proto::{FileName, Mark, Offset, Sequence, ShardId, ShardKey, StreamId, Term, Time};
use tailcast_store::{Disk, Done, Job, Origin, Recovered, Retention, Rollover, call, recover};

pub const KEY: ShardKey = ShardKey { stream: StreamId(1), shard: ShardId(0) };
pub const POLICY: Policy = Policy {
    rollover: Rollover { bytes: 1 << 30, age: Duration::MAX },
    retention: Retention { bytes: None, age: None, snapshot: Sequence(0), upstream: Offset(0) },
    skips_gaps: false,
    copy_every_ms: 0,
    min_copies: 1,
    cluster: 0,
    term: Term { generation: 0, tie_break: 0 },
    is_recovering: false,
};

/// An empty cache, whose chunks live for a minute.
pub fn cache() -> (Arc<SharedCache>, LaneWriter) {
    let lane = LaneWriter::private(KEY.stream, 1, Duration::from_secs(60)).unwrap();
    (Arc::new(SharedCache::new(lane.lender().clone(), 1, 0)), lane)
}

pub fn recovered(directory: &Path, origin: Origin<'_>) -> Recovered {
    recover(directory, KEY, origin, Offset::MAX, 0).unwrap()
}

/// A shard whose one file and whose cache hold `bytes`.
pub fn stored_shard(directory: &Path, bytes: &[u8], lane: &mut LaneWriter, now: Instant) -> Shard {
    let mut log = recovered(directory, Origin::Copy).log;
    log.announce(FileName { start: Mark::default(), created: Time(1) });
    let done = run_job(log.append(bytes.to_vec().into()));
    log.appended(done).unwrap();
    Shard::new(KEY, log, Mark::default(), bytes, lane, now)
}

pub fn run_job(job: Job) -> Done {
    let mut disk = Disk::stepped(Default::default());
    disk.push((), job);
    disk.submit();
    while disk.held() > 0 {
        disk.step(0, call);
    }
    disk.pop().unwrap().1
}
