//! Which of two definitions of a stream counts, with no agreement between clusters.

use super::reopen::{fence, rebuild};
use std::cmp::Ordering;
use tailcast_api::{Definition, Local, Recovery, StreamHistory, Tree};
use tailcast_proto::{Mark, Name, Offset};

/// The later term wins, then the later change by a user, then the later version.
fn outranks(heard: &Definition, known: &Definition) -> bool {
    match heard.term().cmp(&known.term()) {
        Ordering::Equal if heard.source != known.source => {
            heard.generation > 0 && heard.source > known.source
        }
        // An earlier release has dropped the time from one of them.
        Ordering::Equal if heard.edited_ms == 0 || known.edited_ms == 0 => {
            (heard.version, heard.edited_ms) > (known.version, known.edited_ms)
        }
        Ordering::Equal => (heard.edited_ms, heard.version) > (known.edited_ms, known.version),
        order => order.is_gt(),
    }
}

/// Whether `heard` is from before the source's catalog was restored, and has used a version that the source now uses.
fn reuses_version(heard: &Definition, known: &Definition) -> bool {
    let differs = heard.tree != known.tree || ![0, known.edited_ms].contains(&heard.edited_ms);
    (heard.term(), &heard.source) == (known.term(), &known.source)
        && (heard.version > known.version || (heard.version == known.version && differs))
}

/// What `cluster` makes of a definition from another. `None` if it changes nothing.
///
/// A cluster hears a newer definition of its own stream only if it has lost its catalog. If that says for the first
/// time that the cluster is the source, the records must come back before any is appended.
pub fn adopt(
    known: Option<&Definition>,
    heard: &Definition,
    cluster: &Name,
    now_ms: u64,
) -> Option<Definition> {
    let is_ours = heard.source == *cluster;
    if let Some(known) = known.filter(|known| !outranks(heard, known)) {
        let next = || Definition { version: heard.version.saturating_add(1), ..known.clone() };
        return (is_ours && reuses_version(heard, known)).then(next);
    }
    let mut next = heard.clone();
    next.local = known.map(|known| known.local.clone()).unwrap_or_default();
    match known.filter(|known| !known.deleted && (known.term(), &known.source) == (heard.term(), cluster)) {
        _ if !is_ours => next.local.recovery = None,
        Some(known) if known.version >= heard.version && known.edited_ms != 0 => {
            next.version = known.version + 1
        }
        Some(_) => {}
        None => {
            let floors = (0..next.shards).map(|shard| (shard, Offset(0))).collect();
            next.local.recovery = Some(Recovery { floors, ..Recovery::default() });
        }
    }
    let dropped = known.filter(|known| known.is_held_by(cluster) && !next.is_held_by(cluster));
    if next.deleted || dropped.is_some() {
        next.local = Local { incarnation: next.local.incarnation, ..Local::default() };
        // It has missed a promotion, so it may have records that no one else has.
        if !next.deleted && dropped.is_some_and(|known| known.term() < next.term()) {
            next = rebuild(&next, (0..next.shards).map(|shard| (shard, Mark::default())), now_ms);
        }
    } else if known
        .is_some_and(|known| !known.deleted && known.is_written_by(cluster) != next.is_written_by(cluster))
    {
        fence(&mut next, now_ms);
    }
    Some(next)
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum PromotionKind {
    /// See [`Recovery::witnesses`].
    Handover {
        witnesses: Vec<u64>,
    },
    Forced,
}

impl PromotionKind {
    pub fn handover_from(source: &StreamHistory) -> Self {
        Self::Handover { witnesses: source.nodes.iter().map(|node| node.instance).collect() }
    }
}

/// Turns the hops between the source and `cluster` around.
fn root_at(tree: &mut Tree, cluster: &Name) {
    let mut child = cluster.clone();
    let mut above = tree.parents.remove(cluster);
    while let Some(parent) = above {
        above = tree.parents.insert(parent.clone(), std::mem::replace(&mut child, parent));
    }
    tree.joining.remove(cluster);
    tree.down.remove(cluster);
}

/// Makes `cluster` the source, and the former source a destination. The tree keeps its clusters and its links.
pub fn promote(known: &Definition, cluster: &Name, kind: &PromotionKind, now_ms: u64) -> Definition {
    let mut next = known.clone();
    next.to.push(std::mem::replace(&mut next.source, cluster.clone()));
    next.to.retain(|destination| destination != cluster);
    next.to.sort();
    next.to.dedup();
    root_at(&mut next.tree, cluster);
    next.generation = known.generation.saturating_add(1);
    next.version += 1;
    next.edited_ms = now_ms.max(known.edited_ms + 1);
    next.local.recovery = Some(match kind {
        PromotionKind::Forced => Recovery { is_forced: true, ..Recovery::default() },
        PromotionKind::Handover { witnesses } => Recovery {
            required: Some(known.source.clone()),
            witnesses: witnesses.clone(),
            ..Recovery::default()
        },
    });
    if known.is_written_by(cluster) {
        fence(&mut next, now_ms);
    }
    next
}

/// Orders a stream's trees for its feeds. Two sources may have used the same versions, so the generation goes first.
pub fn feed_version(stream: &Definition) -> u64 {
    match stream.local.recovery {
        // Any cluster may feed it, and it feeds none.
        Some(_) => 0,
        None => u64::from(stream.generation) << 40 | stream.version,
    }
}
