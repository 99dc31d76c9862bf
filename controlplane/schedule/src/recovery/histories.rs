//! From what the loops say of their shards to a cluster's history of a stream.

use crate::view::View;
use tailcast_api::{Definition, ShardHistory, StreamHistory};
use tailcast_engine::ShardState;

/// This node's own shards. Those of another incarnation than its catalog's are left out, and so are those whose
/// files hold more than they know of.
pub fn own_history<'a>(
    stream: &Definition,
    view: &View,
    states: impl IntoIterator<Item = &'a ShardState>,
) -> StreamHistory {
    let incarnation = stream.local.incarnation;
    let mut shards = vec![None; stream.shards as usize];
    let own =
        states.into_iter().filter(|state| (state.key.stream, state.incarnation) == (stream.id, incarnation));
    for state in own.filter(|state| !state.is_overtaken()) {
        let Some((me, shard)) = view.me().zip(shards.get_mut(state.key.shard.index())) else { continue };
        *shard = Some(ShardHistory {
            epochs: state.epochs.clone(),
            end: state.end,
            whole_end: state.whole_end,
            durable_end: state.durable_end,
            start: state.start,
            latest: state.latest,
            acknowledged: state.acknowledged,
            known_term: state.known_term,
            fork: state.fork,
            owner: view.loop_on(me, state.key),
        });
    }
    let is_recovering = stream.local.recovery.is_some();
    StreamHistory { id: stream.id, incarnation, is_recovering, nodes: view.nodes().into(), shards }
}

/// Adds another node's shards. While a shard moves two nodes may have it, and the longer counts, with the term of the
/// one that knows less.
pub fn merge_histories(all: &mut StreamHistory, other: StreamHistory) {
    if (other.id, other.incarnation) != (all.id, all.incarnation) {
        return;
    }
    for (known, shard) in all.shards.iter_mut().zip(other.shards) {
        let Some(mut shard) = shard else { continue };
        let instance = other.nodes.get(shard.owner.node).map(|node| node.instance);
        let Some(node) = all.nodes.iter().position(|node| Some(node.instance) == instance) else { continue };
        shard.owner.node = node;
        let known_term =
            known.as_ref().map_or(shard.known_term, |known| known.known_term.min(shard.known_term));
        let longer = known.take().filter(|known| known.whole_end >= shard.whole_end).unwrap_or(shard);
        *known = Some(ShardHistory { known_term, ..longer });
    }
}
