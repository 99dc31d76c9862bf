//! The definition of every stream that this cluster has heard of, one file each.

use super::data_dir::{self, DataDir};
use anyhow::{Context, Result, ensure};
use std::collections::BTreeMap;
use tailcast_api::Definition;
use tailcast_proto::{Name, StreamId, limits::MAX_SHARDS};

const MAX_ROLL_BYTES: u64 = 64 << 30;

#[derive(Default)]
pub struct Catalog(BTreeMap<StreamId, Definition>);

impl Catalog {
    pub fn load(data: &DataDir) -> Result<Self> {
        let mut catalog = Self::default();
        for entry in std::fs::read_dir(data.catalog())? {
            let path = entry?.path();
            if path.extension().is_some_and(|extension| extension == "json") {
                let stream = data_dir::load(&path)?;
                check(&stream).with_context(|| format!("{} is damaged", path.display()))?;
                catalog.insert(stream);
            }
        }
        Ok(catalog)
    }

    /// Makes a definition durable. `insert` makes it visible.
    pub async fn save(data: &DataDir, stream: &Definition) -> Result<()> {
        let (path, stream) = (data.catalog().join(format!("{}.json", stream.id)), stream.clone());
        tokio::task::spawn_blocking(move || data_dir::save(&path, &stream)).await?
    }

    pub fn insert(&mut self, stream: Definition) {
        self.0.insert(stream.id, stream);
    }

    pub fn get(&self, id: StreamId) -> Option<&Definition> {
        self.0.get(&id)
    }

    /// Deleted streams too.
    pub fn all(&self) -> impl Iterator<Item = &Definition> {
        self.0.values()
    }

    pub fn live(&self) -> impl Iterator<Item = &Definition> {
        self.all().filter(|stream| !stream.deleted)
    }

    /// Two sources that could not hear each other may have used one name. The cluster's own stream wins, then one
    /// that it holds, then the newer.
    pub fn named(&self, name: &Name, cluster: &Name) -> Option<&Definition> {
        let candidates = self.live().filter(|stream| stream.name == *name);
        candidates
            .max_by_key(|stream| (stream.source == *cluster, stream.is_held_by(cluster), stream.created_ms))
    }
}

/// The limits that every definition meets, whether from a user, a disk or a peer.
pub fn check(stream: &Definition) -> Result<()> {
    ensure!(
        (1..=MAX_SHARDS).contains(&stream.shards),
        "a stream has 1 to {MAX_SHARDS} shards, not {}",
        stream.shards
    );
    let roll_bytes = stream.roll_bytes;
    ensure!(
        (1..=MAX_ROLL_BYTES).contains(&roll_bytes),
        "files roll over at 1 byte to 64GiB, not {roll_bytes} bytes"
    );
    ensure!(stream.roll_age_ms > 0, "files roll over at an age of 1ms or more");
    ensure!(stream.cache_bytes.is_none_or(|bytes| bytes <= 1 << 42), "a stream's cache is 4TiB at most");
    Ok(())
}
