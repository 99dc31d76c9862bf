//! Chunks and heads over one RDMA connection. The node's processor takes no part, so heads are polled.

use super::{
    device::RdmaDevice,
    queue::{self, Queue},
};
use crate::read::assembly::Assembly;
use std::{
    io,
    sync::Arc,
    time::{Duration, Instant},
};
use tailcast_api::{AdminClient, Definition, RdmaRequest, RdmaSegments, Remainder};
use tailcast_cache::{Layout, Lookup};
use tailcast_proto::{
    Head, ShardId, StreamId,
    datagram::{Chunks, PAGE_SHARDS, Page},
};
use tailcast_verbs::Requester;
use tokio::{
    sync::{Mutex, SetOnce, watch},
    task::spawn_blocking,
    time::timeout,
};

/// Heads are polled after an eighth of the time since the page's last change, within these.
const SHORTEST_PAUSE: Duration = Duration::from_micros(100);
const LONGEST_PAUSE: Duration = Duration::from_millis(10);

/// For word of a new segment, before its chunks count as misses.
const SEGMENTS_WAIT: Duration = Duration::from_millis(700);

/// What is remembered of a shard, so that following its tail takes one round for the head and one for the bytes.
#[derive(Clone, Copy, Default)]
struct Known {
    /// The futex before the head was read, the head, and its slot.
    head: Option<(u32, Head, u32)>,
    /// The highest chunk that was found, its segment and its slot.
    tail: Option<(u64, u32, u32)>,
    /// The segment that the last read ended in.
    segment: u32,
    grew_at: Option<Instant>,
}

pub(in crate::read) struct Link {
    layout: Layout,
    /// With an entry for each shard.
    state: Mutex<(Queue, Vec<Known>)>,
    /// `None` until the node has first told of them.
    segments: watch::Sender<Option<Arc<RdmaSegments>>>,
    broken: SetOnce<String>,
}

impl Link {
    pub(super) async fn connect(
        device: &RdmaDevice,
        admin: &AdminClient,
        stream: &Definition,
        alias: StreamId,
    ) -> io::Result<(Arc<Self>, Remainder)> {
        let device = device.clone();
        let mut requester =
            spawn_blocking(move || Requester::new(&device.open()?, queue::DEPTH, queue::BUFFER_BYTES))
                .await??;
        let alias = (alias != stream.id).then_some(alias);
        let request =
            RdmaRequest { id: stream.id, endpoint: requester.endpoint(), alias, has_segments: true };
        let (grant, remainder) =
            admin.connect_rdma(&stream.name, &request).await.map_err(io::Error::other)?;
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
        Ok((
            Arc::new(Self { layout, state, segments: watch::Sender::new(None), broken: SetOnce::new() }),
            remainder,
        ))
    }

    pub(super) fn is_broken(&self) -> bool {
        self.broken.initialized()
    }

    /// Takes what the node says of its segments. Returns the reason why the connection broke.
    pub(super) async fn until_broken(&self, mut remainder: Remainder) -> String {
        let hearing = async {
            while let Some(line) = remainder.next_line().await {
                if let Ok(segments) = serde_json::from_slice(&line) {
                    self.segments.send_replace(Some(Arc::new(segments)));
                }
            }
        };
        tokio::select! {
            _ = self.broken.wait() => {}
            () = hearing => drop(self.broken.set("the node has closed it".into())),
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
            let known = &mut known[shard.index()];
            let mut assembly = Box::new(Assembly::new(chunks));
            let mut segments = self.segments.borrow().clone();
            self.look_up(queue, known, shard, segments.as_deref(), &mut assembly).await?;
            if assembly.wanted.mask != 0 && self.layout.has_segments() {
                let counter = queue.copy(Layout::SEGMENTS_VERSION..Layout::SEGMENTS_VERSION + 4).await?;
                let version = counter.first_chunk().copied().map_or(0, u32::from_le_bytes);
                let is_current = |segments: &Option<Arc<RdmaSegments>>| {
                    segments.as_ref().is_some_and(|it| it.version.wrapping_sub(version) as i32 >= 0)
                };
                if !is_current(&segments) {
                    let _ = timeout(SEGMENTS_WAIT, async {
                        self.segments.subscribe().wait_for(is_current).await.map(drop)
                    })
                    .await;
                    segments = self.segments.borrow().clone();
                    self.look_up(queue, known, shard, segments.as_deref(), &mut assembly).await?;
                }
            }
            assembly.is_by_rdma = true;
            assembly.add_missing(chunks.mask);
            Ok(assembly)
        })
        .await
    }

    /// Looks for the chunks that are still wanted in one segment after the other.
    async fn look_up(
        &self,
        queue: &mut Queue,
        known: &mut Known,
        shard: ShardId,
        segments: Option<&RdmaSegments>,
        assembly: &mut Assembly,
    ) -> io::Result<()> {
        let of_lane =
            segments.iter().flat_map(|it| &it.segments).filter(|it| it.lane == self.layout.lane_of(shard));
        let mut places =
            Vec::from_iter(of_lane.map(|segment| (segment.id, segment.key, Some(segment.bytes))));
        places.extend((!self.layout.has_segments()).then_some((0, queue.key, None)));
        places.sort_by_key(|(id, ..)| *id != known.segment);
        for (id, key, bytes) in places {
            let chunks = assembly.wanted;
            let lookup = |bit: u32| {
                let range = chunks.range(bit);
                let slot = known
                    .tail
                    .filter(|tail| (tail.0, tail.1) == (range.start.chunk(), id))
                    .map(|tail| tail.2);
                Some((bit, Lookup::chunk(&self.layout, bytes, shard, range, slot)?))
            };
            let lookups = Chunks::bits(chunks.mask).filter_map(lookup).collect();
            let found = |bit, bytes: &[u8], slot| {
                assembly.add(chunks.range(bit).start, bytes);
                known.tail = Some((chunks.range(bit).start.chunk(), id, slot)).max(known.tail);
                known.segment = id;
            };
            let retries = queue.look_up(key, lookups, found).await?;
            assembly.slot_retries += retries;
        }
        Ok(())
    }

    /// The page of heads from `first` on, once its progress differs from `seen` or after `wait`.
    pub async fn heads(&self, first: ShardId, seen: u64, wait: Duration) -> Option<Page> {
        let began = Instant::now();
        loop {
            let (page, grew_at) = self.unless_broken(self.page(first)).await?;
            if page.progress() != seen || began.elapsed() >= wait {
                return Some(page);
            }
            let pause = grew_at.map_or(LONGEST_PAUSE, |at| at.elapsed() / 8);
            tokio::time::sleep(pause.clamp(SHORTEST_PAUSE, LONGEST_PAUSE)).await;
        }
    }

    /// Reads the page's futexes, and then the heads whose futexes have advanced. Also returns when it last grew.
    async fn page(&self, first: ShardId) -> io::Result<(Page, Option<Instant>)> {
        let (queue, known) = &mut *self.state.lock().await;
        let end = ShardId((first.0 + PAGE_SHARDS).min(self.layout.shards));
        let known = &mut known[first.index()..end.index()];
        let mut values = [0; PAGE_SHARDS as usize];
        let futexes = queue.copy(self.layout.futex(first)..self.layout.futex(end)).await?.as_chunks().0;
        values.iter_mut().zip(futexes).for_each(|(value, futex)| *value = u32::from_le_bytes(*futex));
        let advanced = (0..)
            .zip(known.iter().zip(values))
            .filter(|(_, (known, value))| known.head.is_none_or(|(seen, ..)| seen != *value));
        let lookups = advanced.map(|(at, (known, _))| {
            (at, Lookup::head(&self.layout, ShardId(first.0 + at), known.head.map(|(.., slot)| slot)))
        });
        let lookups = lookups.collect();
        let found = |at: u32, bytes: &[u8], slot| {
            let Ok(head) = Head::decode(bytes) else { return };
            let known = &mut known[at as usize];
            if known
                .head
                .replace((values[at as usize], head, slot))
                .is_none_or(|(_, old, _)| old.progress() != head.progress())
            {
                known.grew_at = Some(Instant::now());
            }
        };
        queue.look_up(queue.key, lookups, found).await?;
        let page = Page(std::array::from_fn(|at| Some(known.get(at)?.head?.1)));
        Ok((page, known.iter().filter_map(|known| known.grew_at).max()))
    }
}
