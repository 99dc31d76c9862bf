//! Changes to the catalog, from users and from other clusters.

use super::{Node, catalog};
use anyhow::{Context, Result, bail, ensure};
use std::time::Duration;
use tailcast_api::{CopyGaps, Definition, NewStream, Settings};
use tailcast_proto::{Name, StreamId, pack::Compression};

const DEFAULT_ROLL_BYTES: u64 = 64 << 20;
const COMPANION_ROLL_BYTES: u64 = 4 << 20;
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
            created_ms: crate::units::now_ms(),
            source: self.config.cluster.clone(),
            shards: new.shards,
            to: Vec::new(),
            tree: Default::default(),
            roll_bytes: DEFAULT_ROLL_BYTES,
            roll_age_ms: DEFAULT_ROLL_AGE_MS,
            cache_bytes: new.cache_bytes,
            retain_bytes: None,
            retain_age_ms: None,
            copy_gaps: CopyGaps::Stop,
            compression: Compression::None,
            copy_every_ms: 0,
            has_companion: false,
            is_companion: false,
            deleted: false,
        };
        self.set(&mut stream, new.settings)?;
        self.add(&stream, || self.check_unused(&stream.name).map(|()| true)).await.map(|()| stream)
    }

    /// The definition comes last, so a stream in the catalog always has its directories.
    async fn add(&self, stream: &Definition, is_wanted: impl Fn() -> Result<bool>) -> Result<()> {
        let mut made = self.open_stream(stream, true).await;
        if made.is_ok() {
            made = self.record(|| Ok(is_wanted()?.then(|| stream.clone()))).await.map(drop);
        }
        if made.is_err() && self.state().catalog.get(stream.id).is_none() {
            self.remove_stream(stream).await?;
        }
        made
    }

    /// Returns the companion.
    pub async fn add_companion(&self, name: &Name) -> Result<Definition> {
        let _changing = self.changing.lock().await;
        let stream = self.own(name).await?;
        let known = || self.state().catalog.get(stream.companion_id()).cloned();
        if known().is_none() {
            let mut companion = Definition {
                id: stream.companion_id(),
                version: 1,
                roll_bytes: COMPANION_ROLL_BYTES,
                roll_age_ms: DEFAULT_ROLL_AGE_MS,
                cache_bytes: None,
                retain_bytes: None,
                retain_age_ms: None,
                // A snapshot is whole or is not used, so a copy that has missed some loses nothing.
                copy_gaps: CopyGaps::Skip,
                is_companion: true,
                ..stream.clone()
            };
            companion.tree = self.plan_tree(&companion);
            self.add(&companion, || Ok(known().is_none())).await?;
        }
        if !stream.has_companion {
            self.revise(stream.id, |stream| {
                stream.has_companion = true;
                Ok(())
            })
            .await?;
        }
        Ok(known().ok_or_else(|| UnknownStream(name.clone()))?)
    }

    pub async fn update(&self, name: &Name, settings: Settings) -> Result<Definition> {
        let shared =
            Settings { to: settings.to.clone(), compression: settings.compression, ..Settings::default() };
        self.revise_both(name, |stream| {
            self.set(stream, if stream.is_companion { &shared } else { &settings }.clone())
        })
        .await
    }

    pub async fn delete(&self, name: &Name) -> Result<Definition> {
        self.revise_both(name, |stream| {
            stream.deleted = true;
            Ok(())
        })
        .await
    }

    /// A stream that this cluster may change. The caller holds `changing`.
    async fn own(&self, name: &Name) -> Result<Definition> {
        self.catch_up().await?;
        let stream = self.named(name)?;
        let source = &stream.source;
        ensure!(
            *source == self.config.cluster,
            "only its source can change stream {name}; ask a server of cluster {source}"
        );
        Ok(stream)
    }

    /// The companion goes first, so that a change that fails half way can be made again.
    async fn revise_both(
        &self,
        name: &Name,
        change: impl Fn(&mut Definition) -> Result<()>,
    ) -> Result<Definition> {
        let _changing = self.changing.lock().await;
        let stream = self.own(name).await?;
        change(&mut stream.clone())?;
        self.revise(stream.companion_id(), &change).await?;
        Ok(self.revise(stream.id, &change).await?.ok_or_else(|| UnknownStream(name.clone()))?)
    }

    /// `None` if there is no such live stream.
    async fn revise(
        &self,
        id: StreamId,
        change: impl Fn(&mut Definition) -> Result<()>,
    ) -> Result<Option<Definition>> {
        let revised = || {
            let Some(mut stream) = self.state().catalog.get(id).filter(|stream| !stream.deleted).cloned()
            else {
                return Ok(None);
            };
            stream.version += 1;
            change(&mut stream).map(|()| Some(stream))
        };
        self.record(revised).await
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
        let limit = |new: Option<u64>, old| new.map_or(old, |new| (new > 0).then_some(new));
        stream.retain_bytes = limit(settings.retain_bytes, stream.retain_bytes);
        stream.retain_age_ms = limit(settings.retain_age_ms, stream.retain_age_ms);
        stream.copy_gaps = settings.copy_gaps.unwrap_or(stream.copy_gaps);
        stream.compression = settings.compression.unwrap_or(stream.compression);
        stream.copy_every_ms = settings.copy_every_ms.unwrap_or(stream.copy_every_ms);
        anyhow::ensure!(
            stream.copy_every_ms <= 1000,
            "a copy that is polled less than once a second would count as stale; use 1s or less"
        );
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
