//! Opening and closing a stream on this node: its memory, its directories and its place in the loops.

use super::{Node, data_dir::make_directory};
use crate::units;
use anyhow::{Context, Result};
use std::{
    fs, io,
    sync::Arc,
    time::{Duration, Instant},
};
use tailcast_api::{CopyGaps, Definition};
use tailcast_cache::{LaneWriter, Layout};
use tailcast_engine::{Command, Policy, SharedCache};
use tailcast_hugepages::Region;
use tailcast_proto::{ShardId, ShardKey, placement::loop_of};
use tailcast_schedule::Holdings;

use tailcast_store::{Retention, Rollover, sync_directory};
use tailcast_verbs::Exposed;
use tokio::{
    sync::{OnceCell, watch},
    task::spawn_blocking,
};

pub struct Served {
    pub region: Region,
    pub cache: Arc<SharedCache>,
    /// The region as RDMA reads it, once a consumer has asked for that.
    pub exposed: Arc<OnceCell<Arc<Exposed>>>,
    /// Its end tells the holders of mappings and queue pairs that the region is stale.
    pub open: watch::Sender<()>,
    pub holdings: Holdings,
}

/// Retention takes whole files, so there are at least this many within it, unless they would be tiny.
const FILES_PER_RETENTION: u64 = 4;
const LEAST_FILE_BYTES: u64 = 16 << 10;
const LEAST_FILE_AGE_MS: u64 = 250;

pub fn policy(stream: &Definition) -> Policy {
    let within = |roll: u64, retain: Option<u64>, least| {
        retain.map_or(roll, |retain| roll.min((retain / FILES_PER_RETENTION).max(least)))
    };
    Policy {
        rollover: Rollover {
            bytes: within(stream.roll_bytes, stream.retain_bytes, LEAST_FILE_BYTES),
            age: Duration::from_millis(within(stream.roll_age_ms, stream.retain_age_ms, LEAST_FILE_AGE_MS)),
        },
        retention: Retention {
            bytes: stream.retain_bytes,
            age: stream.retain_age_ms.map(Duration::from_millis),
            ..Retention::default()
        },
        skips_gaps: stream.copy_gaps == CopyGaps::Skip,
        copy_every_ms: stream.copy_every_ms.min(1000) as u16,
    }
}

impl Node {
    /// A source's directories are made only when it `is_new`: finding them gone later means that data is missing.
    pub async fn open_stream(&self, stream: &Definition, is_new: bool) -> Result<()> {
        if is_new || stream.source != self.config.cluster {
            self.make_directories(stream).await?;
        }
        let (layout, region) = self.take_memory(stream)?;
        let writers =
            LaneWriter::for_region(region.memory(), layout, self.config.cache.lifetime, Instant::now());
        let cache = Arc::new(SharedCache::new(writers[0].reader().clone()));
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
                        policy: policy(stream),
                    },
                )
                .await;
        }
        let (open, holdings) = (watch::Sender::new(()), Holdings::new(stream.shards, Instant::now()));
        self.state()
            .served
            .insert(stream.id, Served { region, cache, exposed: Arc::default(), open, holdings });
        Ok(())
    }

    async fn make_directories(&self, stream: &Definition) -> Result<()> {
        let (directory, shards) = (self.storage.stream(stream), stream.shards);
        let making = move || {
            let make = || {
                make_directory(&directory)?;
                (0..shards).try_for_each(|shard| fs::create_dir_all(directory.join(shard.to_string())))?;
                sync_directory(&directory)
            };
            make().with_context(|| format!("cannot make {}", directory.display()))
        };
        spawn_blocking(making).await?
    }

    fn take_memory(&self, stream: &Definition) -> Result<(Layout, Region)> {
        let pool = &mut self.state().pool;
        let default = self.config.cache.stream_quota.0;
        let quota = stream.cache_bytes.unwrap_or(pool.fair_share(default));
        let layout = Layout::fit(stream.id, stream.shards, self.loops.count() as u32, quota);
        let region = pool.take(layout.bytes())?;
        if stream.cache_bytes.is_none() && quota < default {
            let (name, got) = (&stream.name, units::size(layout.bytes()));
            tracing::warn!(
                "stream {name} gets {got}, a quarter of the free cache, instead of `cache.stream_quota`; raise `cache.size`"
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
        let directory = self.storage.stream(stream);
        let removing = move || match fs::remove_dir_all(&directory) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            result => result.with_context(|| format!("cannot remove {}", directory.display())),
        };
        spawn_blocking(removing).await?
    }
}
