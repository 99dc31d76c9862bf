//! Reading a range from the cluster's cache, asking no more nodes than it must.
//!
//! Mapped nodes come first. Then each chunk is read **relaxed**, from one of its replicas at random. One that is
//! slow to come is **hedged** to another replica. One that comes back short or missing is read **consistently**, from
//! all the others, which includes a member of the quorum that stored it. Then come the nodes that held it under an
//! earlier placement. What is left by then, or by the deadline, is a miss.

use super::{
    assembly::{Assembly, HEADROOM_BYTES, LEAST_SPARE_BYTES},
    node::Node,
    view::View,
};
use crate::ReadStats;
use futures_util::{StreamExt, stream::FuturesUnordered};
use std::{ops::Range, time::Duration};
use tailcast_api::Boxed;
use tailcast_proto::{
    Offset, ShardId, ShardKey,
    datagram::{Chunks, MAX_READ_CHUNKS},
    placement::{Holders, Item},
};
use tokio::time::{Instant, timeout_at};

/// Counts from the last answer that brought something.
const DEADLINE: Duration = Duration::from_millis(900);
/// For a node that is busy, or is answering others. Going to the files instead would only add to its load.
const BUSY_DEADLINE: Duration = Duration::from_secs(30);

/// Fills `out` from `from` on, and returns the one range that spans every chunk that was not cached.
pub(super) async fn read(
    view: &View,
    shard: ShardId,
    from: Offset,
    out: &mut [u8],
    hedge_after: Duration,
    stats: &mut ReadStats,
) -> Option<Range<Offset>> {
    for mapped in view.paths.mappings() {
        mapped.map_segments().await;
    }
    let mut at = from;
    let end = from + out.len();
    let mut missing = None::<Range<Offset>>;
    while at < end {
        let chunks = first_group(view, at..end);
        let mut group = Group {
            view,
            key: view.key(shard),
            chunks,
            out: Out::Given(&mut out[at.since(from)..chunks.to.since(from)]),
            stats,
        };
        group.read_mapped();
        if group.chunks.mask != 0 && view.sole_mapping().is_none() {
            group.read_remote(hedge_after).await;
        }
        if let Some(span) = chunks.span(group.chunks.mask) {
            missing = Some(missing.map_or(span.start, |earlier| earlier.start)..span.end);
        }
        at = chunks.to;
    }
    missing
}

fn first_group(view: &View, range: Range<Offset>) -> Chunks {
    let most = view.paths.nodes[0].rma.as_ref().map_or(MAX_READ_CHUNKS, |rma| rma.window_chunks());
    Chunks::covering(range.start..range.end.min(Offset::of_chunk(range.start.chunk() + most)))
}

/// The first bytes of a range, still in the buffer into which they were received.
pub(crate) struct Received {
    /// They begin at [`HEADROOM_BYTES`].
    pub buffer: Vec<u8>,
    /// Of those that were asked for.
    pub len: usize,
    pub missing: Option<Range<Offset>>,
}

/// As [`read`], without a copy. It reads nothing, and gives `None`, if the range is short or some cache is mapped.
pub(super) async fn receive(
    view: &View,
    shard: ShardId,
    range: Range<Offset>,
    hedge_after: Duration,
    stats: &mut ReadStats,
) -> Option<Received> {
    if range.end.since(range.start) < LEAST_SPARE_BYTES || view.paths.mappings().next().is_some() {
        return None;
    }
    let chunks = first_group(view, range);
    let len = Some(chunks.to.since(chunks.from)).filter(|len| *len >= LEAST_SPARE_BYTES)?;
    let mut buffer = Vec::new();
    let mut group = Group { view, key: view.key(shard), chunks, out: Out::FirstAnswer(&mut buffer), stats };
    group.read_remote(hedge_after).await;
    let missing = chunks.span(group.chunks.mask);
    Some(Received { buffer, len, missing })
}

/// Where a group's bytes go.
enum Out<'a> {
    Given(&'a mut [u8]),
    /// The buffer of the first answer that has any, and empty until then.
    FirstAnswer(&'a mut Vec<u8>),
}

impl Out<'_> {
    fn bytes(&mut self) -> &mut [u8] {
        match self {
            Self::Given(bytes) => bytes,
            Self::FirstAnswer(buffer) => &mut buffer[HEADROOM_BYTES..],
        }
    }
}

/// As many chunks as one request can name. The mask holds those that are still wanted.
struct Group<'a> {
    view: &'a View,
    key: ShardKey,
    chunks: Chunks,
    out: Out<'a>,
    stats: &'a mut ReadStats,
}

/// Who has not been asked yet for each chunk, next last, and what each node is to be asked now.
struct Plan {
    unasked: Vec<Holders>,
    asks: Vec<u64>,
}

impl Plan {
    /// Adds up to `count` more replicas for each chunk of `mask`, or for a chunk with none left, its earlier holders.
    /// Returns whether it added a replica.
    fn widen(&mut self, mask: u64, count: usize) -> bool {
        let mut any = false;
        for bit in Chunks::bits(mask) {
            let Holders { replicas, earlier } = &mut self.unasked[bit as usize];
            any |= !replicas.is_empty();
            let next = if replicas.is_empty() {
                earlier.drain(..)
            } else {
                replicas.drain(replicas.len().saturating_sub(count)..)
            };
            next.for_each(|member| self.asks[member] |= 1 << bit);
        }
        any
    }
}

/// Where a chunk lies in a buffer that holds all of `chunks`.
fn span_of(chunks: &Chunks, bit: u32) -> Range<usize> {
    let range = chunks.range(bit);
    range.start.since(chunks.from)..range.end.since(chunks.from)
}

impl Group<'_> {
    fn read_mapped(&mut self) {
        let paths = &self.view.paths;
        let counter = if paths.agent().is_some() {
            &mut self.stats.agent_bytes
        } else {
            &mut self.stats.shared_memory_bytes
        };
        for mapped in paths.mappings() {
            mapped.with(|cache| {
                let first = self.chunks.from.chunk();
                let bits = Chunks::bits(self.chunks.mask);
                let run = cache.run(self.key.shard, bits.clone().map(|bit| first + u64::from(bit)));
                for (index, bit) in bits.enumerate() {
                    let span = span_of(&self.chunks, bit);
                    if let Some(found) =
                        run.read(index, self.chunks.from + span.start, &mut self.out.bytes()[span])
                    {
                        self.chunks.mask &= !(1 << bit);
                        *counter += found.copied as u64;
                    }
                }
            });
        }
    }

    fn plan(&self) -> Plan {
        let view = self.view;
        let mut unasked = vec![Holders::default(); MAX_READ_CHUNKS as usize];
        let is_suspect: Vec<bool> = view.paths.nodes.iter().map(Node::is_suspect).collect();
        for bit in Chunks::bits(self.chunks.mask) {
            let mut holders =
                view.placement.holders(Item::chunk(self.key, self.chunks.from.chunk() + u64::from(bit)));
            for members in [&mut holders.replicas, &mut holders.earlier] {
                members.retain(|member| view.paths.nodes[*member].mapped.is_none());
            }
            fastrand::shuffle(&mut holders.replicas);
            holders.replicas.sort_by_key(|member| !is_suspect[*member]);
            unasked[bit as usize] = holders;
        }
        Plan { unasked, asks: vec![0; view.paths.nodes.len()] }
    }

    /// Boxed, so that a consumer that waits for heads stays small.
    fn read_remote(&mut self, hedge_after: Duration) -> Boxed<'_, ()> {
        Box::pin(async move {
            let view = self.view;
            let shard = self.key.shard;
            let chunks = self.chunks;
            let nodes = &view.paths.nodes;
            let ask = |member: usize, mask: u64| async move {
                (member, mask, nodes[member].read(shard, Chunks { mask, ..chunks }).await)
            };
            // What each node has been asked and has not answered.
            let mut plan = self.plan();
            let mut answers = FuturesUnordered::new();
            let mut open = vec![0u64; nodes.len()];
            let began = Instant::now();
            let mut deadline = began + DEADLINE;
            let mut hedge_at = began + hedge_after;
            plan.widen(chunks.mask, 1);
            while self.chunks.mask != 0 {
                for (member, mask) in
                    plan.asks.iter_mut().map(std::mem::take).enumerate().filter(|(_, mask)| *mask != 0)
                {
                    open[member] |= mask;
                    answers.push(ask(member, mask));
                }
                if open.iter().all(|mask| mask & self.chunks.mask == 0) {
                    return;
                }
                match timeout_at(hedge_at.min(deadline), answers.next()).await {
                    Ok(Some((member, asked, answer))) => {
                        open[member] &= !asked;
                        if answer.is_some_and(|mut assembly| self.take(asked, &mut assembly)) {
                            deadline = Instant::now() + DEADLINE;
                        }
                        let unasked_of =
                            open.iter().fold(asked & self.chunks.mask, |mask, open| mask & !open);
                        self.stats.consistent_reads += u64::from(plan.widen(unasked_of, usize::MAX));
                    }
                    _ => {
                        for (node, _) in
                            nodes.iter().zip(&open).filter(|(_, open)| *open & self.chunks.mask != 0)
                        {
                            node.suspect();
                            let lively_until = node.heard_at().map_or(began, |at| (at + DEADLINE).into());
                            deadline = deadline.max(lively_until.min(began + BUSY_DEADLINE));
                        }
                        if Instant::now() >= deadline {
                            return view.refresh_soon();
                        }
                        self.stats.hedged_reads += u64::from(plan.widen(self.chunks.mask, 1));
                        let has_hedged = plan.asks.iter().any(|mask| *mask != 0);
                        hedge_at = Instant::now() + if has_hedged { hedge_after } else { DEADLINE };
                    }
                }
            }
        })
    }

    /// Returns whether the answer had anything that was still wanted.
    fn take(&mut self, asked: u64, answer: &mut Assembly) -> bool {
        let found = asked & !answer.missing & self.chunks.mask;
        self.stats.slot_retries += answer.slot_retries;
        self.stats.busy_answers += answer.busy_answers;
        let counter =
            if answer.is_by_rdma { &mut self.stats.rdma_bytes } else { &mut self.stats.network_bytes };
        let spans = Chunks::bits(found).map(|bit| span_of(&self.chunks, bit));
        *counter += spans.clone().map(|span| span.len() as u64).sum::<u64>();
        match &mut self.out {
            Out::FirstAnswer(buffer) if buffer.is_empty() && found != 0 => **buffer = answer.take_buffer(),
            out => spans.for_each(|span| out.bytes()[span.clone()].copy_from_slice(&answer.bytes()[span])),
        }
        self.chunks.mask &= !found;
        found != 0
    }
}
