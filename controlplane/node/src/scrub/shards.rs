//! The shards that this node writes, as scrubbing and repairing see and change them.

use crate::{
    catalog::Catalog,
    loops::Loops,
    placement::ScheduleStore,
    served::ServedStreams,
    streams::{Editor, Reconciler},
};
use anyhow::{Result, ensure};
use std::{fs::File, io, net::SocketAddr, os::unix::fs::FileExt, sync::Arc};
use tailcast_api::Definition;
use tailcast_cache::CacheReader;
use tailcast_config::units::now_ms;
use tailcast_engine::{Command, ShardState};
use tailcast_proto::{History, Offset, ShardId, ShardKey, StreamId};
use tailcast_schedule::{Shards, recovery::drop_cache};
use tailcast_store::{Extent, Section, files_of};
use tokio::task::spawn_blocking;

const COMPARED_BYTES: usize = 256 << 10;

/// A shard that has files, at one moment.
pub struct OwnShard {
    pub key: ShardKey,
    pub incarnation: u64,
    pub extent: Extent,
    pub history: Option<History>,
}

impl OwnShard {
    fn of(state: ShardState) -> Option<Self> {
        let directory = state.last_file?.0.parent()?.to_owned();
        let end = state.durable_end;
        Some(Self {
            key: state.key,
            incarnation: state.incarnation,
            extent: Extent { directory, start: state.start, end: Some(end) },
            history: state.epochs.map(|epochs| History { epochs, end }),
        })
    }

    /// Less a last file that is gone or short. There are none if the directory cannot be read.
    pub async fn sections(&self) -> Vec<Section> {
        let extent = self.extent.clone();
        let listing = move || {
            let mut sections = extent.sections(&files_of(&extent.directory).unwrap_or_default());
            sections.pop_if(|last| !last.is_complete());
            sections
        };
        spawn_blocking(listing).await.unwrap_or_default()
    }
}

pub enum Owner {
    ThisNode,
    Other(SocketAddr),
    Nobody,
}

pub struct OwnShards {
    loops: Arc<Loops>,
    catalog: Arc<Catalog>,
    schedule: Arc<ScheduleStore>,
    served: Arc<ServedStreams>,
    reconciler: Arc<Reconciler>,
    editor: Arc<Editor>,
}

impl OwnShards {
    pub fn new(
        loops: Arc<Loops>,
        catalog: Arc<Catalog>,
        schedule: Arc<ScheduleStore>,
        served: Arc<ServedStreams>,
        reconciler: Arc<Reconciler>,
        editor: Arc<Editor>,
    ) -> Self {
        Self { loops, catalog, schedule, served, reconciler, editor }
    }

    pub async fn all(&self) -> Vec<OwnShard> {
        self.of_streams(None).await
    }

    pub async fn get(&self, key: ShardKey) -> Option<OwnShard> {
        self.of_streams(Some([key.stream].into())).await.into_iter().find(|shard| shard.key == key)
    }

    async fn of_streams(&self, streams: Option<Arc<[StreamId]>>) -> Vec<OwnShard> {
        let states = self.loops.ask_all(|_, reply| Command::States { streams: streams.clone(), reply }).await;
        states.into_iter().flatten().flatten().filter_map(OwnShard::of).collect()
    }

    pub fn catalog(&self) -> &Catalog {
        &self.catalog
    }

    pub fn stream(&self, id: StreamId) -> Option<Definition> {
        self.catalog.get(id).filter(|stream| stream.is_held_by(self.catalog.cluster()))
    }

    /// The node that has the shard, or is about to take it.
    pub fn owner(&self, key: ShardKey) -> Owner {
        let Some(stream) = self.stream(key.stream) else { return Owner::Nobody };
        let owners = self.schedule.owners();
        let view = owners.view();
        match owners.writers(Shards::of(&stream, self.catalog.cluster())).get(key.shard.index()) {
            Some(Some(owner)) if Some(owner.node) == view.me() => Owner::ThisNode,
            Some(Some(owner)) => Owner::Other(view.nodes()[owner.node].server),
            _ => Owner::Nobody,
        }
    }

    /// Runs `write` while the shard's directory cannot be given another history, and fails if it may have one.
    pub async fn while_unchanged<T: Send + 'static>(
        &self,
        shard: &OwnShard,
        write: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T> {
        let _writer = self.reconciler.lock().await;
        let incarnation = self.stream(shard.key.stream).map(|stream| stream.local.incarnation);
        ensure!(incarnation == Some(shard.incarnation), "the stream has been opened anew meanwhile");
        Ok(spawn_blocking(write).await?)
    }

    /// Whether the cache has other bytes than the file, which is sound.
    pub async fn is_cache_wrong(&self, shard: &OwnShard, section: &Section) -> bool {
        let cache = self.served.with(shard.key.stream, |served| served.cache().clone());
        let Some(cache) = cache.filter(|cache| cache.incarnation == shard.incarnation) else { return false };
        let number = shard.key.shard;
        let section = section.clone();
        matches!(spawn_blocking(move || differs(&cache.reader, number, &section)).await, Ok(Ok(true)))
    }

    /// Has every node of the cluster drop the stream's cache and read its files anew, unless that has happened since.
    pub async fn reopen(&self, id: StreamId, incarnation: u64) -> Result<()> {
        let decide = |known: &Definition| {
            let mut next = known.clone();
            drop_cache(&mut next, now_ms());
            Ok((known.local.incarnation == incarnation).then_some(next))
        };
        self.editor.replace(id, decide).await.map(drop)
    }
}

fn differs(cache: &CacheReader, shard: ShardId, section: &Section) -> io::Result<bool> {
    let Some(path) = section.path() else { return Ok(false) };
    let file = File::open(path)?;
    let range = section.range();
    let mut cached = Vec::new();
    let mut stored = Vec::new();
    let mut at = range.start;
    while at < range.end {
        cached.clear();
        cache.read_prefix(shard, at, range.end.since(at).min(COMPARED_BYTES), &mut cached);
        stored.resize(cached.len(), 0);
        file.read_exact_at(&mut stored, at.since(range.start) as u64)?;
        if cached != stored {
            return Ok(true);
        }
        at = if cached.is_empty() { Offset::of_chunk(at.chunk() + 1) } else { at + cached.len() };
    }
    Ok(false)
}
