//! Changes to the catalog, from users and from other clusters.

use super::{Node, catalog};
use anyhow::{Context, Result, bail, ensure};
use std::time::{Duration, SystemTime};
use tailcast_api::{Definition, NewStream, Settings};
use tailcast_proto::{Name, StreamId, Time};

const DEFAULT_ROLL_BYTES: u64 = 64 << 20;
const DEFAULT_ROLL_AGE_MS: u64 = 3_600_000;
const RETRY: Duration = Duration::from_millis(20);
const ATTEMPTS: usize = 500;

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

    /// Like `named`, but a stream that another node has just created is found too.
    pub async fn named_now(&self, name: &Name) -> Result<Definition, UnknownStream> {
        if self.storage.is_shared && self.named(name).is_err() {
            let _changing = self.changing.lock().await;
            // A failure shows in the node's status, by way of its chores.
            let _ = self.catch_up().await;
        }
        self.named(name)
    }

    fn check_unused(&self, name: &Name) -> Result<()> {
        match self.named(name) {
            Ok(Definition { source, .. }) => bail!(
                "stream {name} exists already, with its source in cluster {source}; choose another name, or delete it"
            ),
            Err(_) => Ok(()),
        }
    }

    pub async fn create(&self, new: NewStream) -> Result<Definition> {
        let _changing = self.changing.lock().await;
        self.catch_up().await?;
        self.check_unused(&new.name)?;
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
            tree: Default::default(),
            roll_bytes: DEFAULT_ROLL_BYTES,
            roll_age_ms: DEFAULT_ROLL_AGE_MS,
            cache_bytes: new.cache_bytes,
            deleted: false,
        };
        self.set(&mut stream, new.settings)?;
        // The definition comes last, so a stream in the catalog always has its directories.
        let mut made = self.open_stream(&stream, true).await;
        if made.is_ok() {
            made = self
                .record(|| self.check_unused(&stream.name).map(|()| Some(stream.clone())))
                .await
                .map(drop);
        }
        if made.is_err() {
            self.remove_stream(&stream).await?;
        }
        made.map(|()| stream)
    }

    pub async fn update(&self, name: &Name, settings: Settings) -> Result<Definition> {
        self.revise(name, |stream| self.set(stream, settings.clone())).await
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
        change: impl Fn(&mut Definition) -> Result<()>,
    ) -> Result<Definition> {
        let _changing = self.changing.lock().await;
        let revised = || {
            let mut stream = self.named(name)?;
            let source = &stream.source;
            ensure!(
                *source == self.config.cluster,
                "only its source can change stream {name}; ask a server of cluster {source}"
            );
            stream.version += 1;
            change(&mut stream)?;
            Ok(Some(stream))
        };
        Ok(self.record(revised).await?.ok_or_else(|| UnknownStream(name.clone()))?)
    }

    fn set(&self, stream: &mut Definition, settings: Settings) -> Result<()> {
        if let Some(mut to) = settings.to {
            to.sort();
            to.dedup();
            let routes = self.state().routes.clone();
            let unreachable = routes.graph.unreachable(&stream.source, &to);
            ensure!(unreachable.is_empty(), "{}", unreachable.join(". "));
            stream.to = to;
            stream.tree = self.plan_tree(stream);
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
            catalog::check(stream)?;
            let _changing = self.changing.lock().await;
            self.record(|| Ok(is_news().then(|| stream.clone()))).await?;
        }
        Ok(())
    }

    /// Adds the definition that `decide` makes from the current catalog, if any, and acts on it. If another node adds one
    /// first, it decides again. The caller holds `changing`.
    pub async fn record(
        &self,
        mut decide: impl FnMut() -> Result<Option<Definition>>,
    ) -> Result<Option<Definition>> {
        for _ in 0..ATTEMPTS {
            self.catch_up().await?;
            let Some(stream) = decide()? else { return Ok(None) };
            let number = self.state().catalog.entries();
            if catalog::append(&self.storage, number, &stream).await? {
                self.reconcile(&stream).await;
                self.state().catalog.advance(1);
                return Ok(Some(stream));
            }
            tokio::time::sleep(RETRY).await;
        }
        bail!(
            "other nodes keep changing the catalog, or their changes cannot be seen here; check the storage's mount options"
        )
    }
}
