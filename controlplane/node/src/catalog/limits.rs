//! What makes a definition valid.

use super::refused::UPGRADE;
use anyhow::{Result, ensure};
use tailcast_api::Definition;
use tailcast_proto::limits::MAX_SHARDS;

const MAX_ROLL_BYTES: u64 = 64 << 30;
/// Of what a later release has added, as JSON.
const MAX_UNKNOWN_BYTES: usize = 64 << 10;

/// The limits that every definition meets, whether from a user, a disk or a peer.
pub fn check(stream: &Definition) -> Result<()> {
    ensure!(
        (1..=MAX_SHARDS).contains(&stream.shards),
        "a stream has 1 to {MAX_SHARDS} shards, not {}",
        stream.shards
    );
    let roll_bytes = stream.roll_bytes;
    ensure!(
        (1..=MAX_ROLL_BYTES).contains(&roll_bytes),
        "files roll over at 1 byte to 64GiB, not {roll_bytes} bytes"
    );
    let tree = &stream.tree;
    let is_tree = !tree.parents.contains_key(&stream.source)
        && tree.parents.keys().all(|name| tree.depth(name) <= tree.parents.len());
    ensure!(is_tree, "a copy tree has no loop");
    ensure!(stream.roll_age_ms > 0, "files roll over at an age of 1ms or more");
    ensure!(stream.cache_bytes.is_none_or(|bytes| bytes <= 1 << 42), "a stream's cache is 4TiB at most");
    let unknown = (&stream.unknown, &tree.unknown, &stream.needs, &stream.copy_gaps, &stream.compression);
    ensure!(
        serde_json::to_vec(&unknown)?.len() <= MAX_UNKNOWN_BYTES,
        "a definition has at most 64KiB of fields and values that this release does not know"
    );
    Ok(())
}

/// Fails if a later release has given the stream a feature that its holders must have.
pub fn check_servable(stream: &Definition) -> Result<()> {
    let what = || stream.not_understood().unwrap_or_default();
    ensure!(stream.can_be_served(), "it has {}, which this release does not know; {UPGRADE}", what());
    Ok(())
}
