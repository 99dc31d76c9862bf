//! What the loops are told of a stream's definition.

use std::time::Duration;
use tailcast_api::{CopyGaps, Definition};
use tailcast_engine::Policy;
use tailcast_proto::{Name, placement::Member};
use tailcast_store::{Retention, Rollover};

/// Retention takes whole files, so there are at least this many within it, unless they would be tiny.
const FILES_PER_RETENTION: u64 = 4;
const LEAST_FILE_BYTES: u64 = 16 << 10;
const LEAST_FILE_AGE_MS: u64 = 250;

/// `stream` is `cluster`'s own definition.
pub fn policy(stream: &Definition, cluster: &Name) -> Policy {
    let within = |roll: u64, retain: Option<u64>, least| {
        retain.map_or(roll, |retain| roll.min((retain / FILES_PER_RETENTION).max(least)))
    };
    Policy {
        rollover: Rollover {
            bytes: within(stream.roll_bytes, stream.retain_bytes, LEAST_FILE_BYTES),
            age: Duration::from_millis(within(stream.roll_age_ms, stream.retain_age_ms, LEAST_FILE_AGE_MS)),
        },
        retention: Retention {
            bytes: stream.retain_bytes,
            age: stream.retain_age_ms.map(Duration::from_millis),
            ..Retention::default()
        },
        skips_gaps: stream.copy_gaps.get() == CopyGaps::Skip,
        copy_every_ms: stream.copy_every_ms.min(1000) as u16,
        min_copies: stream.min_copies,
        cluster: Member::id_of(cluster),
        term: stream.term(),
        is_recovering: stream.local.recovery.is_some(),
    }
}
