//! A replica's side of replication: it stores the chunks, heads and leases that a shard's owner sends.
//!
//! Any number of owners may write at once. All send correct bytes, and the longer chunk and the larger length stay.

use super::Lanes;
use crate::common::{ChannelOwner, Context};
use tailcast_proto::{
    ShardKey,
    lease::{Claim, Claimant, Lease},
    message::Message,
};
use tailcast_quic::ChannelId;

/// Takes what has arrived on a channel from the shard's owner. Returns the lease as it was after each claim, since
/// a writer of the shard in this loop must hear of those too.
pub(crate) fn receive(
    lanes: &mut Lanes,
    channel: ChannelId,
    key: ShardKey,
    cx: &mut Context<'_>,
) -> Vec<Lease> {
    let mut leases = Vec::new();
    let mut stored = None;
    while let Ok(Some(message)) = cx.receive(channel) {
        match message {
            Message::Head(head) => lanes.put_head(key, head),
            Message::Claim(kind, by) => leases.extend(claim(lanes, key, kind, by, cx)),
            Message::Chunks { upto, chunks } => {
                let Ok(count) = lanes.put_chunks(key.stream, &chunks, cx.now) else {
                    cx.refuse_malformed(channel);
                    return leases;
                };
                cx.counters.chunks_replicated += count;
                stored = Some(upto);
            }
            _ => {
                cx.refuse_malformed(channel);
                return leases;
            }
        }
    }
    if let Some(upto) = stored {
        cx.send(channel, &Message::Stored(upto));
    }
    leases
}

/// Changes this replica of the shard's lease, and tells the shard's writers on other nodes what it is now.
pub(crate) fn claim(
    lanes: &mut Lanes,
    key: ShardKey,
    claim: Claim,
    by: Claimant,
    cx: &mut Context<'_>,
) -> Option<Lease> {
    let lane = lanes.lane(key)?;
    let before = lane.reader().lease(key.shard);
    let lease = before.after(claim, by);
    lane.put_lease(key.shard, lease);
    cx.counters.leases_poisoned += u64::from(lease.successor > before.successor);
    cx.counters.leases_seized += u64::from(claim == Claim::Seize && lease != before);
    cx.channels.broadcast(ChannelOwner::Replica(key), Message::Lease(lease).encode());
    Some(lease)
}
