//! The streams that this node serves: their memory, their directories and their place in the loops.

use crate::{
    lock::lock,
    loops::Loops,
    storage::{Storage, make_directory},
};
use anyhow::{Context, Result, ensure};
use futures_util::future::join_all;
use std::{
    collections::BTreeMap,
    fs,
    sync::{Arc, Mutex, atomic::Ordering},
    time::{Duration, Instant},
};
use tailcast_api::Definition;
use tailcast_cache::{Export, LaneWriter, Shape};
use tailcast_config::{Config, units};
use tailcast_engine::{Command, SharedCache};
use tailcast_hugepages::{PAGE_BYTES, Pool};
use tailcast_proto::{ShardId, ShardKey, StreamId, placement::loop_of};
use tailcast_schedule::policy;
use tailcast_store::sync_directory;
use tokio::{
    sync::{RwLock, RwLockReadGuard, watch},
    task::spawn_blocking,
    time::timeout,
};

/// What the node has put right by itself stays a problem for this long, so that someone can see it.
const NOTICE_LIFETIME: Duration = Duration::from_secs(15);
/// For the grants that have been told to end. It covers a client that does not read its answer.
const GRANTS_END_WAIT: Duration = Duration::from_secs(3);

pub struct ServedStream {
    cache: Arc<SharedCache>,
    quota: u64,
    open: watch::Sender<()>,
    /// Another process may have mapped its memory, and may have kept that.
    was_exported: bool,
}

impl ServedStream {
    pub fn cache(&self) -> &Arc<SharedCache> {
        &self.cache
    }

    /// Its end tells the holder of a mapping or a queue pair that the region is stale.
    pub fn watch(&self) -> watch::Receiver<()> {
        self.open.subscribe()
    }

    /// The memory that its cache may grow to.
    pub fn quota(&self) -> u64 {
        self.quota
    }
}

pub struct ServedStreams {
    config: Arc<Config>,
    /// The node's.
    instance: u64,
    storage: Arc<Storage>,
    loops: Arc<Loops>,
    pool: Arc<Pool>,
    streams: Mutex<BTreeMap<StreamId, ServedStream>>,
    problems: Mutex<BTreeMap<StreamId, String>>,
    notices: Mutex<BTreeMap<StreamId, (String, Instant)>>,
    /// Held for writing while the exports are withdrawn.
    exporting: RwLock<()>,
}

impl ServedStreams {
    pub fn new(
        config: Arc<Config>,
        instance: u64,
        storage: Arc<Storage>,
        loops: Arc<Loops>,
        pool: Arc<Pool>,
    ) -> Self {
        Self {
            config,
            instance,
            storage,
            loops,
            pool,
            streams: Mutex::default(),
            problems: Mutex::default(),
            notices: Mutex::default(),
            exporting: RwLock::default(),
        }
    }

    pub fn contains(&self, id: StreamId) -> bool {
        lock(&self.streams).contains_key(&id)
    }

    /// The stream that `id` is the present alias of, or else `id` itself.
    pub fn resolve(&self, id: StreamId) -> StreamId {
        let streams = lock(&self.streams);
        // An alias differs from its stream's id by the instance above, and by the incarnation below.
        let above = id.alias(self.instance, 0).0 >> 64 << 64;
        let mut near = streams.range(StreamId(above)..=StreamId(above | u128::from(u64::MAX)));
        near.find(|(_, served)| served.cache.alias == id).map_or(id, |(stream, _)| *stream)
    }

    /// The stream stays served while `read` runs, which must not call any component.
    pub fn with<T>(&self, id: StreamId, read: impl FnOnce(&ServedStream) -> T) -> Option<T> {
        lock(&self.streams).get(&id).map(read)
    }

    /// That of one stream, or those of all.
    pub fn caches(&self, only: Option<StreamId>) -> Vec<(StreamId, Arc<SharedCache>)> {
        let ids = only.unwrap_or(StreamId(0))..=only.unwrap_or(StreamId(u128::MAX));
        lock(&self.streams).range(ids).map(|(id, served)| (*id, served.cache.clone())).collect()
    }

    /// Hold it from the check of a consumer's right until the consumer has its export and its watch.
    pub async fn begin_grant(&self) -> RwLockReadGuard<'_, ()> {
        self.exporting.read().await
    }

    /// Ends every mapping and RDMA connection, and leaves the memory that they have seen. So a process that keeps its
    /// mapping finds no later record in it.
    pub async fn withdraw_exports(&self) -> Result<()> {
        let _withdrawing = self.exporting.write().await;
        let mut exported = Vec::new();
        for (id, served) in lock(&self.streams).iter_mut().filter(|(_, served)| served.was_exported) {
            served.was_exported = false;
            served.open.send_replace(());
            exported.push((*id, served.cache.clone(), std::mem::take(&mut served.open)));
        }
        // A grant that still ran would hand out the new segments too.
        let _ = timeout(GRANTS_END_WAIT, join_all(exported.iter().map(|(_, _, open)| open.closed()))).await;
        let streams: Arc<[StreamId]> = exported.iter().map(|(id, ..)| *id).collect();
        self.loops.ask_all(|_, reply| Command::ReleaseSegments { streams: streams.clone(), reply }).await?;
        exported.iter().for_each(|(_, cache, _)| cache.lender.remove_lent_pin_pages());
        Ok(())
    }

    /// The cache's heads as other processes can map them, which the loops keep current while it is held.
    pub async fn export(&self, cache: &Arc<SharedCache>) -> Result<Arc<Export>> {
        lock(&self.streams)
            .entry(cache.reader.layout().stream)
            .and_modify(|served| served.was_exported = true);
        let export = cache
            .lender
            .export()
            .context("the node cannot share the cache; raise its limit on open files")?;
        self.loops
            .ask_all(|_, reply| Command::Export { cache: cache.clone(), export: export.clone(), reply })
            .await?;
        Ok(export)
    }

    pub fn count(&self) -> usize {
        lock(&self.streams).len()
    }

    pub fn mappings(&self) -> usize {
        lock(&self.streams).values().map(|served| served.cache.mappings.load(Ordering::Relaxed)).sum()
    }

    pub fn free_bytes(&self) -> u64 {
        self.pool.free_bytes()
    }

    /// Why the stream could not be opened or removed, or a shard of it taken.
    pub fn problem(&self, id: StreamId) -> Option<String> {
        lock(&self.problems).get(&id).cloned()
    }

    /// Keeps a failure as the stream's problem, until a success.
    pub fn note_result(&self, stream: &Definition, result: Result<()>) {
        let problems = &mut lock(&self.problems);
        match result.map_err(|error| format!("{error:#}")) {
            Ok(()) => drop(problems.remove(&stream.id)),
            Err(problem) if problems.insert(stream.id, problem.clone()).is_none() => {
                tracing::error!("stream {}: {problem}", stream.name)
            }
            Err(_) => {}
        }
    }

    /// What has lately happened to the stream's records.
    pub fn notice(&self, id: StreamId) -> Option<String> {
        let notices = lock(&self.notices);
        notices.get(&id).filter(|(_, at)| at.elapsed() < NOTICE_LIFETIME).map(|(text, _)| text.clone())
    }

    pub fn give_notice(&self, stream: &Definition, text: String) {
        if self.notice(stream.id).as_ref() != Some(&text) {
            tracing::error!("stream {}: {text}", stream.name);
        }
        lock(&self.notices).insert(stream.id, (text, Instant::now()));
    }

    pub async fn update_policy(&self, stream: &Definition) {
        let policy = policy(stream, &self.config.cluster);
        self.loops.send_all(|| Command::Policy { stream: stream.id, policy }).await;
        self.update_clusters(stream).await;
    }

    async fn update_clusters(&self, stream: &Definition) {
        if self.config.credential.is_some() {
            let clusters = Arc::new(stream.clusters());
            self.loops.send_all(|| Command::Clusters { stream: stream.id, clusters: clusters.clone() }).await;
        }
    }

    /// If the stream is served already, it gets an empty cache.
    ///
    /// A source's directories are made only when it `is_new`: finding them gone later means that data is missing.
    pub async fn open(&self, stream: &Definition, is_new: bool) -> Result<()> {
        let quota = self.quota(stream, is_new)?;
        self.close(stream.id).await?;
        if is_new || !stream.is_written_by(&self.config.cluster) {
            self.make_directories(stream).await?;
        }
        let loops = self.loops.count() as u32;
        let shape = Shape {
            stream: stream.id,
            shards: stream.shards,
            loops,
            quota,
            lifetime: self.config.cache.lifetime,
        };
        let writers = LaneWriter::for_stream(&self.pool, shape).context(
            "cannot map memory for the stream's heads; raise the process's limits, or vm.max_map_count",
        )?;
        let cache =
            Arc::new(SharedCache::new(writers[0].lender().clone(), self.instance, stream.local.incarnation));
        let mut lanes: Vec<Option<Box<LaneWriter>>> = (0..self.loops.count()).map(|_| None).collect();
        for writer in writers {
            let index = loop_of(ShardKey { stream: stream.id, shard: ShardId(writer.number()) }, lanes.len());
            lanes[index] = Some(Box::new(writer));
        }
        for (index, lane) in lanes.into_iter().enumerate() {
            self.loops
                .send(
                    index,
                    Command::Attach {
                        name: stream.name.clone(),
                        cache: cache.clone(),
                        lane,
                        policy: policy(stream, &self.config.cluster),
                    },
                )
                .await;
        }
        self.update_clusters(stream).await;
        let served = ServedStream { cache, quota, open: watch::Sender::new(()), was_exported: false };
        lock(&self.streams).insert(stream.id, served);
        Ok(())
    }

    async fn make_directories(&self, stream: &Definition) -> Result<()> {
        let directory = self.storage.stream(stream);
        // A cut makes its own.
        let shards: Vec<u32> =
            (0..stream.shards).filter(|shard| !stream.local.cuts.contains_key(shard)).collect();
        let making = move || {
            let make = || {
                make_directory(&directory)?;
                shards.iter().try_for_each(|shard| fs::create_dir_all(directory.join(shard.to_string())))?;
                sync_directory(&directory)
            };
            make().with_context(|| format!("cannot make {}", directory.display()))
        };
        spawn_blocking(making).await?
    }

    /// A quota that this node can never give is refused only when the stream is created here.
    fn quota(&self, stream: &Definition, is_new: bool) -> Result<u64> {
        let whole = self.pool.bytes();
        let asked = stream.cache_bytes.map(|bytes| bytes / PAGE_BYTES * PAGE_BYTES);
        ensure!(
            !is_new || stream.is_companion || asked <= Some(whole),
            "the whole cache has only {}; lower `--cache-bytes`, or raise the cache size",
            units::size(whole)
        );
        Ok(asked.unwrap_or(self.config.cache.stream_quota.0).min(whole).max(PAGE_BYTES))
    }

    /// Stops serving the stream.
    pub async fn close(&self, id: StreamId) -> Result<()> {
        if lock(&self.streams).remove(&id).is_some() {
            self.loops.ask_all(|_, reply| Command::Detach { stream: id, reply }).await?;
        }
        Ok(())
    }

    /// Stops serving the stream and removes its files.
    pub async fn remove(&self, stream: &Definition) -> Result<()> {
        self.close(stream.id).await?;
        lock(&self.notices).remove(&stream.id);
        let storage = self.storage.clone();
        let stream = stream.clone();
        spawn_blocking(move || storage.remove_stream(&stream)).await?
    }

    /// The directories of the stream's records that have been set aside.
    pub async fn set_aside(&self, stream: &Definition) -> Vec<String> {
        let storage = self.storage.clone();
        let stream = stream.clone();
        let found = spawn_blocking(move || storage.set_aside(&stream)).await.unwrap_or_default();
        found.iter().map(|directory| directory.display().to_string()).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::{Bench, stream};

    #[tokio::test]
    async fn an_empty_stream_takes_no_memory_and_removing_it_frees_its_files_and_tells_its_consumers() {
        let Bench { served, storage, .. } = &Bench::sole();
        let stream = stream(1, "a");
        let free = served.free_bytes();
        served.open(&stream, true).await.unwrap();
        assert!(served.free_bytes() == free && storage.stream(&stream).join("0").is_dir());
        let watch = served.with(stream.id, ServedStream::watch).unwrap();
        served.remove(&stream).await.unwrap();
        assert!(watch.has_changed().is_err() && !storage.stream(&stream).exists());
    }

    #[tokio::test]
    async fn a_new_incarnation_has_another_alias() {
        let Bench { served, .. } = &Bench::sole();
        let mut stream = stream(1, "a");
        served.open(&stream, true).await.unwrap();
        stream.local.incarnation = 7;
        served.open(&stream, false).await.unwrap();
        assert_eq!(
            [0, 7].map(|incarnation| served.resolve(stream.id.alias(1, incarnation)) == stream.id),
            [false, true]
        );
    }
}
