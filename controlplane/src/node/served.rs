//! Opening and closing a stream on this node: its memory, its files and its place in the loops.

use super::{Node, data_dir::make_directory};
use crate::units;
use anyhow::{Context, Result, ensure};
use std::{
    fs, io,
    path::Path,
    sync::Arc,
    time::{Duration, Instant},
};
use tailcast_api::{Access, Definition, Owner};
use tailcast_cache::{LaneWriter, Layout};
use tailcast_engine::{Command, Lane, SharedCache};
use tailcast_hugepages::Region;
use tailcast_proto::{ShardId, ShardKey};
use tailcast_store::{Origin, Recovered, Rollover, recover, sync_directory};
use tokio::{sync::watch, task::spawn_blocking};

/// A stream with the default quota takes at most this share of the free cache, so that later ones still get some.
const FREE_SHARE: u64 = 4;

pub struct Served {
    pub region: Region,
    pub cache: Arc<SharedCache>,
    /// Its end tells the holders of mappings that the region is stale.
    pub open: watch::Sender<()>,
}

pub fn rollover(stream: &Definition) -> Rollover {
    Rollover { bytes: stream.roll_bytes, age: Duration::from_millis(stream.roll_age_ms) }
}

impl Node {
    /// A source's directories are made only when it `is_new`: finding them gone later means that data is missing.
    pub async fn open_stream(&self, stream: &Definition, is_new: bool) -> Result<()> {
        let origin = if stream.source == self.config.cluster { Origin::Source } else { Origin::Copy };
        let (layout, region) = self.take_memory(stream)?;
        let (directory, may_make) = (self.data.stream(stream), is_new || origin == Origin::Copy);
        let recovered = spawn_blocking(move || recover_all(&directory, &layout, origin, may_make)).await?;
        let recovered = recovered.inspect_err(|_| self.state().pool.give_back(layout.bytes()))?;

        let writers =
            LaneWriter::for_region(region.memory(), layout, self.config.cache.lifetime, Instant::now());
        let cache = Arc::new(SharedCache::new(writers[0].reader().clone()));
        let rollover = (origin == Origin::Source).then(|| rollover(stream));
        let mut lanes: Vec<Option<Box<Lane>>> = (0..self.loops.count()).map(|_| None).collect();
        for (writer, first_shard) in writers.into_iter().zip((0..).map(ShardId)) {
            lanes[self.loops.owner(&layout, first_shard)] =
                Some(Box::new(Lane { writer, shards: Vec::new(), rollover }));
        }
        for (shard, found) in (0..).map(ShardId).zip(recovered) {
            lanes[self.loops.owner(&layout, shard)]
                .as_mut()
                .expect("every lane has a loop")
                .shards
                .push((shard, found));
        }
        self.loops
            .ask_all(|index, reply| Command::Attach {
                cache: cache.clone(),
                lane: lanes[index].take(),
                reply,
            })
            .await?;
        self.state().served.insert(stream.id, Served { region, cache, open: watch::Sender::new(()) });
        Ok(())
    }

    fn take_memory(&self, stream: &Definition) -> Result<(Layout, Region)> {
        let pool = &mut self.state().pool;
        let default = self.config.cache.stream_quota.0;
        let quota = stream.cache_bytes.unwrap_or(default.min(pool.free_bytes() / FREE_SHARE));
        let layout = Layout::fit(stream.id, stream.shards, self.loops.count() as u32, quota);
        let region = pool.take(layout.bytes())?;
        if stream.cache_bytes.is_none() && quota < default {
            let (name, got) = (&stream.name, units::size(layout.bytes()));
            tracing::warn!(
                "the cache is running short, so stream {name} gets {got} of it; raise `cache.size`"
            );
        }
        Ok((layout, region))
    }

    /// Stops serving the stream and removes its files.
    pub async fn remove_stream(&self, stream: &Definition) -> Result<()> {
        let served = self.state().served.remove(&stream.id);
        if let Some(bytes) = served.map(|served| served.cache.reader.layout().bytes()) {
            self.loops.ask_all(|_, reply| Command::Detach { stream: stream.id, reply }).await?;
            self.state().pool.give_back(bytes);
        }
        let directory = self.data.stream(stream);
        let removing = move || match fs::remove_dir_all(&directory) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            result => result.with_context(|| format!("cannot remove {}", directory.display())),
        };
        spawn_blocking(removing).await?
    }

    pub fn access_to(&self, stream: &Definition, served: &Served) -> Access {
        let owner = |shard| Owner {
            node: 0,
            loop_index: self.loops.owner(served.cache.reader.layout(), ShardId(shard)),
        };
        Access {
            cluster: self.config.cluster.clone(),
            stream: stream.clone(),
            nodes: vec![self.access.clone()],
            owners: (0..stream.shards).map(owner).collect(),
        }
    }
}

fn recover_all(directory: &Path, layout: &Layout, origin: Origin, may_make: bool) -> Result<Vec<Recovered>> {
    let shards = (0..layout.shards).map(|shard| (ShardId(shard), directory.join(shard.to_string())));
    if may_make {
        let make = || {
            make_directory(directory)?;
            shards.clone().try_for_each(|(_, path)| fs::create_dir_all(path))?;
            sync_directory(directory)
        };
        make().with_context(|| format!("cannot make {}", directory.display()))?;
    }
    let open = |(shard, path): (ShardId, std::path::PathBuf)| {
        ensure!(path.is_dir(), "{} is missing; restore it, or delete the stream", path.display());
        Ok(recover(&path, ShardKey { stream: layout.stream, shard }, origin)?)
    };
    shards.map(open).collect()
}
