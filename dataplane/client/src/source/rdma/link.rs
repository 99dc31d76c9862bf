//! Chunks and heads over one RDMA connection. The node's processor takes no part, so heads are polled.

use super::queue::{self, Queue};
use crate::source::assembly::Assembly;
use std::{
    io,
    sync::Arc,
    time::{Duration, Instant},
};
use tailcast_api::{Caller, Definition, RdmaRequest, Remainder};
use tailcast_cache::{Layout, Lookup};
use tailcast_proto::{
    Head, ShardId,
    datagram::{Chunks, PAGE_SHARDS, Page},
};
use tailcast_verbs::Requester;
use tokio::{
    sync::{Mutex, SetOnce},
    task::spawn_blocking,
};

/// Heads are polled after an eighth of the time since the page's last change, within these.
const SHORTEST_NAP: Duration = Duration::from_micros(100);
const LONGEST_NAP: Duration = Duration::from_millis(10);

/// What is remembered of a shard, so that following its tail takes one round for the head and one for the bytes.
#[derive(Clone, Copy, Default)]
struct Known {
    /// The bell before the head was read, the head, and its slot.
    head: Option<(u32, Head, u32)>,
    /// The highest chunk that was found, and its slot.
    tail: Option<(u64, u32)>,
    grew_at: Option<Instant>,
}

pub(in crate::source) struct Link {
    layout: Layout,
    /// With an entry for each shard.
    state: Mutex<(Queue, Vec<Known>)>,
    broken: SetOnce<String>,
}

impl Link {
    pub(super) async fn connect(caller: &Caller, stream: &Definition) -> io::Result<(Arc<Self>, Remainder)> {
        let mut requester =
            spawn_blocking(|| Requester::new(&super::device()?, queue::DEPTH, queue::BUFFER_BYTES)).await??;
        let request = RdmaRequest { id: stream.id, endpoint: requester.endpoint() };
        let (grant, remainder) =
            caller.connect_rdma(&stream.name, &request).await.map_err(io::Error::other)?;
        // Finding the peer's link address may take a second.
        let requester =
            spawn_blocking(move || requester.connect(&grant.endpoint).map(|()| requester)).await??;
        let mut queue = Queue { requester, key: grant.key };
        let header = queue.copy(0..Layout::HEADER_BYTES).await;
        let header = header.map_err(|error| {
            io::Error::other(format!("no read reaches {}: {error}", grant.endpoint.gid.to_canonical()))
        })?;
        let layout = header.first_chunk().and_then(|header| Layout::parse(header, grant.bytes));
        let layout =
            layout.filter(|layout| (layout.stream, layout.shards) == (stream.id, stream.shards)).ok_or_else(
                || io::Error::other("the node's cache has a layout that this client does not know"),
            )?;
        let state = Mutex::new((queue, vec![Known::default(); stream.shards as usize]));
        Ok((Arc::new(Self { layout, state, broken: SetOnce::new() }), remainder))
    }

    pub(super) fn is_broken(&self) -> bool {
        self.broken.initialized()
    }

    /// Returns the reason.
    pub(super) async fn until_broken(&self, mut remainder: Remainder) -> String {
        tokio::select! {
            _ = self.broken.wait() => {}
            () = remainder.ended() => drop(self.broken.set("the node has closed it".into())),
        }
        self.broken.wait().await.clone()
    }

    async fn unless_broken<T>(&self, work: impl Future<Output = io::Result<T>>) -> Option<T> {
        tokio::select! {
            biased;
            _ = self.broken.wait() => None,
            result = work => result.map_err(|error| self.broken.set(error.to_string())).ok(),
        }
    }

    /// `None`, here and below, if the connection breaks.
    pub async fn read(&self, shard: ShardId, chunks: Chunks) -> Option<Box<Assembly>> {
        self.unless_broken(async {
            let (queue, known) = &mut *self.state.lock().await;
            let (tail, mut assembly) = (&mut known[shard.index()].tail, Box::new(Assembly::new(chunks)));
            let lookup = |bit: u32| {
                let range = chunks.range(bit);
                let slot = tail.filter(|(chunk, _)| *chunk == range.start.chunk()).map(|(_, slot)| slot);
                (bit, Lookup::chunk(&self.layout, shard, range, slot))
            };
            let lookups = Chunks::bits(chunks.mask).map(lookup).collect();
            let found = |bit, bytes: &[u8], slot| {
                assembly.add(chunks.range(bit).start, bytes);
                *tail = Some((chunks.range(bit).start.chunk(), slot)).max(*tail);
            };
            (assembly.slot_retries, assembly.is_by_rdma) = (queue.look_up(lookups, found).await?, true);
            assembly.add_missing(chunks.mask);
            Ok(assembly)
        })
        .await
    }

    /// The page of heads from `first` on, once its progress differs from `seen` or after `wait`.
    pub async fn heads(&self, first: ShardId, seen: u64, wait: Duration) -> Option<Page> {
        let began = Instant::now();
        loop {
            let (page, grew_at) = self.unless_broken(self.page(first)).await?;
            if page.progress() != seen || began.elapsed() >= wait {
                return Some(page);
            }
            let nap = grew_at.map_or(LONGEST_NAP, |at| at.elapsed() / 8);
            tokio::time::sleep(nap.clamp(SHORTEST_NAP, LONGEST_NAP)).await;
        }
    }

    /// Reads the page's bells, and then the heads whose bells have rung. Also returns when it last grew.
    async fn page(&self, first: ShardId) -> io::Result<(Page, Option<Instant>)> {
        let (queue, known) = &mut *self.state.lock().await;
        let end = ShardId((first.0 + PAGE_SHARDS).min(self.layout.shards));
        let (known, mut rings) = (&mut known[first.index()..end.index()], [0; PAGE_SHARDS as usize]);
        let bells = queue.copy(self.layout.bell(first)..self.layout.bell(end)).await?.as_chunks().0;
        rings.iter_mut().zip(bells).for_each(|(rings, bell)| *rings = u32::from_le_bytes(*bell));
        let rung = (0..)
            .zip(known.iter().zip(rings))
            .filter(|(_, (known, rings))| known.head.is_none_or(|(seen, ..)| seen != *rings));
        let lookups = rung.map(|(at, (known, _))| {
            (at, Lookup::head(&self.layout, ShardId(first.0 + at), known.head.map(|(.., slot)| slot)))
        });
        let lookups = lookups.collect();
        let found = |at: u32, bytes: &[u8], slot| {
            let (known, Ok(head)) = (&mut known[at as usize], Head::decode(bytes)) else { return };
            if known
                .head
                .replace((rings[at as usize], head, slot))
                .is_none_or(|(_, old, _)| old.progress() != head.progress())
            {
                known.grew_at = Some(Instant::now());
            }
        };
        queue.look_up(lookups, found).await?;
        let page = Page(std::array::from_fn(|at| Some(known.get(at)?.head?.1)));
        Ok((page, known.iter().filter_map(|known| known.grew_at).max()))
    }
}
