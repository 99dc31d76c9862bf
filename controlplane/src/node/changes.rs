//! Changes to the catalog, from users and from other clusters, and bringing the node into line with it.

use super::{
    Node,
    catalog::{self, Catalog},
    chain,
    served::rollover,
};
use anyhow::{Context, Result, bail, ensure};
use std::{
    sync::Arc,
    time::{Duration, SystemTime},
};
use tailcast_api::{Definition, NewStream, Settings};
use tailcast_engine::Command;
use tailcast_proto::{Name, StreamId, Time};

const DEFAULT_ROLL_BYTES: u64 = 64 << 20;
const DEFAULT_ROLL_AGE_MS: u64 = 3_600_000;
const RETRY: Duration = Duration::from_secs(2);

/// No live stream has the name.
#[derive(Debug)]
pub struct UnknownStream(pub Name);

impl std::fmt::Display for UnknownStream {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(
            f,
            "unknown stream {0}; see `tailcast stream list`, or run `tailcast stream create {0}`",
            self.0
        )
    }
}

impl std::error::Error for UnknownStream {}

impl Node {
    pub fn named(&self, name: &Name) -> Result<Definition, UnknownStream> {
        self.state()
            .catalog
            .named(name, &self.config.cluster)
            .cloned()
            .ok_or_else(|| UnknownStream(name.clone()))
    }

    pub async fn create(&self, new: NewStream) -> Result<Definition> {
        let _changing = self.changing.lock().await;
        if let Ok(Definition { name, source, .. }) = self.named(&new.name) {
            bail!(
                "stream {name} exists already, with its source in cluster {source}; choose another name, or delete it"
            );
        }
        let mut id = [0; 16];
        getrandom::fill(&mut id).context("cannot draw a stream id")?;
        let mut stream = Definition {
            id: StreamId(u128::from_le_bytes(id)),
            name: new.name,
            version: 1,
            created_ms: Time::from(SystemTime::now()).0 / 1_000_000,
            source: self.config.cluster.clone(),
            shards: new.shards,
            to: Vec::new(),
            parents: Default::default(),
            roll_bytes: DEFAULT_ROLL_BYTES,
            roll_age_ms: DEFAULT_ROLL_AGE_MS,
            cache_bytes: new.cache_bytes,
            deleted: false,
        };
        self.set(&mut stream, new.settings)?;
        // The definition comes last, so a stream in the catalog always has its directories.
        let mut made = self.open_stream(&stream, true).await;
        if made.is_ok() {
            made = self.record(&stream).await;
        }
        if made.is_err() {
            self.remove_stream(&stream).await?;
        }
        made.map(|()| stream)
    }

    pub async fn update(&self, name: &Name, settings: Settings) -> Result<Definition> {
        self.revise(name, |stream| self.set(stream, settings)).await
    }

    pub async fn delete(&self, name: &Name) -> Result<Definition> {
        self.revise(name, |stream| {
            stream.deleted = true;
            Ok(())
        })
        .await
    }

    async fn revise(
        &self,
        name: &Name,
        change: impl FnOnce(&mut Definition) -> Result<()>,
    ) -> Result<Definition> {
        let _changing = self.changing.lock().await;
        let mut stream = self.named(name)?;
        let source = &stream.source;
        ensure!(
            *source == self.config.cluster,
            "only its source can change stream {name}; ask a server of cluster {source}"
        );
        change(&mut stream)?;
        stream.version += 1;
        self.record(&stream).await?;
        Ok(stream)
    }

    fn set(&self, stream: &mut Definition, settings: Settings) -> Result<()> {
        if let Some(mut to) = settings.to {
            to.sort();
            to.dedup();
            stream.parents = chain::parents(&self.config.topology.chain, &stream.source, &to)?;
            stream.to = to;
        }
        stream.roll_bytes = settings.roll_bytes.unwrap_or(stream.roll_bytes);
        stream.roll_age_ms = settings.roll_age_ms.unwrap_or(stream.roll_age_ms);
        catalog::check(stream)
    }

    /// Takes a definition from another cluster if it is news. Our own streams are never news: a source that has lost
    /// its data must not write other bytes at offsets that its copies hold.
    pub async fn adopt(&self, stream: &Definition) -> Result<()> {
        let is_news = || {
            let is_newer =
                |known: &Definition| known.version < stream.version && known.source == stream.source;
            stream.source != self.config.cluster && self.state().catalog.get(stream.id).is_none_or(is_newer)
        };
        if is_news() {
            let _changing = self.changing.lock().await;
            if is_news() {
                catalog::check(stream)?;
                self.record(stream).await?;
            }
        }
        Ok(())
    }

    /// Makes a definition durable, acts on it, and tells the neighbours.
    async fn record(&self, stream: &Definition) -> Result<()> {
        Catalog::save(&self.data, stream).await?;
        self.reconcile(stream).await;
        Ok(())
    }

    /// A stream that is to be served is opened before users can see it, and one that is not is hidden first.
    async fn reconcile(&self, stream: &Definition) {
        let is_served = self.state().served.contains_key(&stream.id);
        let result = if !stream.is_held_by(&self.config.cluster) {
            self.state().catalog.insert(stream.clone());
            self.remove_stream(stream).await
        } else if is_served {
            self.loops.send_all(|| Command::Rollover { stream: stream.id, rollover: rollover(stream) }).await;
            Ok(())
        } else {
            self.open_stream(stream, false).await
        };
        let mut state = self.state();
        state.catalog.insert(stream.clone());
        match result.map_err(|error| format!("{error:#}")) {
            Ok(()) => drop(state.stream_problems.remove(&stream.id)),
            Err(problem) if state.stream_problems.insert(stream.id, problem.clone()).is_none() => {
                tracing::error!("stream {}: {problem}", stream.name);
            }
            Err(_) => {}
        }
        self.revision.send_modify(|revision| *revision += 1);
    }

    /// Opens every stream at start. One that fails does not keep the others from being served.
    pub async fn open_catalog(&self) {
        let mut streams: Vec<Definition> = self.state().catalog.all().cloned().collect();
        // In the order of creation, so that each gets the quota that it had.
        streams.sort_by_key(|stream| stream.created_ms);
        for stream in streams {
            self.reconcile(&stream).await;
        }
    }

    pub async fn retry_problems(self: Arc<Self>) {
        loop {
            tokio::time::sleep(RETRY).await;
            let _changing = self.changing.lock().await;
            let troubled: Vec<Definition> = {
                let state = self.state();
                state.stream_problems.keys().filter_map(|id| state.catalog.get(*id)).cloned().collect()
            };
            for stream in troubled {
                self.reconcile(&stream).await;
            }
        }
    }
}
