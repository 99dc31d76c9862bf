//! The changes that make a cluster's nodes open a stream anew.

use tailcast_api::{Cut, Definition, Recovery};
use tailcast_engine::Trouble;
use tailcast_proto::{Mark, Name, Offset, ShardId};

/// Begins the stream's next incarnation, and returns it. It follows the clock so that a restored catalog does not use
/// a number again.
pub fn drop_cache(stream: &mut Definition, now_ms: u64) -> u64 {
    stream.local.incarnation = (stream.local.incarnation + 1).max(now_ms / 1000);
    stream.local.incarnation
}

/// Fences all who write the stream's files, since the cluster's role has changed.
pub(super) fn fence(stream: &mut Definition, now_ms: u64) {
    let cut = Cut { incarnation: drop_cache(stream, now_ms), aside_from: None, floor: None };
    stream.local.cuts = (0..stream.shards).map(|shard| (shard, cut)).collect();
}

/// Has a source stop taking appends until it has gathered its records. `floors` are of the shards that are known to
/// have lost some, and are 0 where it is not known how many.
pub fn recover(
    stream: &Definition,
    floors: impl IntoIterator<Item = (u32, Offset)>,
    now_ms: u64,
) -> Definition {
    let mut next = stream.clone();
    fence(&mut next, now_ms);
    let recovery = next.local.recovery.get_or_insert_with(Recovery::default);
    for (shard, floor) in floors {
        recovery.floors.entry(shard).and_modify(|known| *known = floor.max(*known)).or_insert(floor);
    }
    next
}

/// Has a copy set each of these shards aside from a mark on, and copy it again from there.
pub fn rebuild(
    stream: &Definition,
    shards: impl IntoIterator<Item = (u32, Mark)>,
    now_ms: u64,
) -> Definition {
    let mut next = stream.clone();
    let incarnation = drop_cache(&mut next, now_ms);
    let cut = |from: Mark| Cut { incarnation, aside_from: Some(from), floor: Some(Offset(0)) };
    next.local.cuts.extend(shards.into_iter().map(|(shard, from)| (shard, cut(from))));
    next
}

/// `troubles` were found in the stream's present incarnation. `None` if they are all for an operator to settle.
pub fn after_troubles(
    stream: &Definition,
    cluster: &Name,
    troubles: &[(ShardId, Trouble)],
    now_ms: u64,
) -> Option<Definition> {
    troubles.iter().find(|(_, trouble)| !matches!(trouble, Trouble::Diverged(_)))?;
    let (mut lost, mut superseded) = (Vec::new(), Vec::new());
    for (shard, trouble) in troubles {
        match *trouble {
            Trouble::FilesGone(end) => lost.push((shard.0, end)),
            Trouble::Superseded(fork) => superseded.push((shard.0, fork)),
            Trouble::Diverged(_) | Trouble::StaleCache => {}
        }
    }
    Some(match stream.is_written_by(cluster) && !lost.is_empty() {
        true => recover(stream, lost, now_ms),
        false => rebuild(stream, superseded, now_ms),
    })
}
