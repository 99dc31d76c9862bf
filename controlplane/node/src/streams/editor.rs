//! Changes to the catalog, from users, from other clusters and from the tree planner.

use super::{
    definition,
    reconciler::{CatalogWriter, Reconciler},
};
use crate::{
    catalog::{self, Catalog, UnknownStream},
    routing::Routing,
    survey::{Surveyor, check_releases},
};
use anyhow::{Context, Result, bail, ensure};
use std::sync::Arc;
use tailcast_api::{Definition, NewStream, Settings};
use tailcast_config::units::now_ms;
use tailcast_proto::{Name, StreamId};
use tailcast_schedule::recovery;
use tokio::sync::{OwnedRwLockWriteGuard, RwLock};

fn recovering(name: &Name) -> String {
    format!(
        "stream {name} is still gathering its records; see `tailcast status`, and try again when it has them"
    )
}

pub struct Editor {
    catalog: Arc<Catalog>,
    routing: Arc<Routing>,
    reconciler: Arc<Reconciler>,
    surveyor: Arc<Surveyor>,
    /// Users' changes wait while it is held for writing.
    gate: Arc<RwLock<()>>,
}

impl Editor {
    pub fn new(
        catalog: Arc<Catalog>,
        routing: Arc<Routing>,
        reconciler: Arc<Reconciler>,
        surveyor: Arc<Surveyor>,
    ) -> Self {
        Self { catalog, routing, reconciler, surveyor, gate: Arc::default() }
    }

    /// Users' changes wait until the result is dropped.
    pub async fn hold(&self) -> OwnedRwLockWriteGuard<()> {
        self.gate.clone().write_owned().await
    }

    pub fn is_held(&self) -> bool {
        self.gate.try_read().is_err()
    }

    /// Returns once users' changes are not held.
    pub async fn until_open(&self) {
        drop(self.gate.read().await);
    }

    fn check_unused(&self, name: &Name) -> Result<()> {
        match self.catalog.named(name) {
            Ok(Definition { source, .. }) => bail!(
                "stream {name} exists already, with its source in cluster {source}; choose another name, or delete it"
            ),
            Err(_) => Ok(()),
        }
    }

    /// The stream that `create` would make, but for its id. It changes nothing.
    pub fn draft(&self, new: &NewStream) -> Result<Definition> {
        let mut stream = definition::first(StreamId(1), new, self.catalog.cluster(), now_ms());
        self.set(&mut stream, &new.settings).map(|()| stream)
    }

    /// Fails if `update` would refuse the settings. It changes nothing.
    pub fn check_update(&self, stream: &Definition, settings: &Settings) -> Result<()> {
        definition::check_source(stream, self.catalog.cluster())?;
        self.set(&mut stream.clone(), settings)
    }

    pub async fn create(&self, new: NewStream) -> Result<Definition> {
        self.until_open().await;
        self.check_unused(&new.name)?;
        let mut id = [0; 16];
        getrandom::fill(&mut id).context("cannot draw a stream id")?;
        let mut stream =
            definition::first(StreamId(u128::from_le_bytes(id)), &new, self.catalog.cluster(), now_ms());
        self.check_other_clusters(stream.clone(), &new.settings).await?;
        let writer = self.reconciler.lock().await;
        writer.catch_up().await?;
        self.check_unused(&new.name)?;
        self.set(&mut stream, &new.settings)?;
        self.check_own_nodes(&stream)?;
        writer.add(&stream, || self.check_unused(&stream.name).map(|()| true)).await.map(|()| stream)
    }

    /// Returns the companion.
    pub async fn add_companion(&self, name: &Name) -> Result<Definition> {
        self.until_open().await;
        let writer = self.reconciler.lock().await;
        let stream = self.own(&writer, name, None).await?;
        let known = || self.catalog.get(stream.companion_id());
        if known().is_none() {
            ensure!(stream.local.recovery.is_none(), "{}", recovering(name));
            let mut companion = definition::companion_of(&stream);
            companion.tree = self.routing.plan_tree(&companion);
            writer.add(&companion, || Ok(known().is_none())).await?;
        }
        if !stream.has_companion {
            self.revise(&writer, stream.id, |stream| {
                stream.has_companion = true;
                Ok(())
            })
            .await?;
        }
        Ok(known().ok_or_else(|| UnknownStream(name.clone()))?)
    }

    pub async fn update(&self, name: &Name, settings: Settings) -> Result<Definition> {
        if let Some(stream) = self.catalog.named(name).ok().filter(|it| it.source == *self.catalog.cluster())
        {
            self.check_other_clusters(stream, &settings).await?;
        }
        let Settings { to, compression, min_copies, .. } = settings.clone();
        let shared = Settings { to, compression, min_copies, ..Settings::default() };
        self.revise_both(name, None, |stream| {
            self.set(stream, if stream.is_companion { &shared } else { &settings })
        })
        .await
    }

    /// `id` tells apart streams that have one name.
    pub async fn delete(&self, name: &Name, id: Option<StreamId>) -> Result<Definition> {
        self.revise_both(name, id, |stream| {
            stream.deleted = true;
            stream.local.recovery = None;
            Ok(())
        })
        .await
    }

    /// A stream that this cluster may change.
    async fn own(&self, writer: &CatalogWriter, name: &Name, id: Option<StreamId>) -> Result<Definition> {
        writer.catch_up().await?;
        let is_meant = |stream: &Definition| stream.name == *name && !stream.deleted && !stream.is_companion;
        let stream = match id {
            None => self.catalog.named(name)?,
            Some(id) => self.catalog.get(id).filter(is_meant).with_context(|| {
                format!("no stream {name} has the id {id}; see `tailcast stream list --json`")
            })?,
        };
        definition::check_source(&stream, self.catalog.cluster())?;
        Ok(stream)
    }

    /// The companion goes first, so that a change that fails half way can be made again.
    async fn revise_both(
        &self,
        name: &Name,
        id: Option<StreamId>,
        change: impl Fn(&mut Definition) -> Result<()>,
    ) -> Result<Definition> {
        self.until_open().await;
        let writer = self.reconciler.lock().await;
        let stream = self.own(&writer, name, id).await?;
        change(&mut stream.clone())?;
        self.revise(&writer, stream.companion_id(), &change).await?;
        Ok(self.revise(&writer, stream.id, &change).await?.ok_or_else(|| UnknownStream(name.clone()))?)
    }

    /// `None` if there is no such live stream.
    async fn revise(
        &self,
        writer: &CatalogWriter,
        id: StreamId,
        change: impl Fn(&mut Definition) -> Result<()>,
    ) -> Result<Option<Definition>> {
        let revised = || {
            let is_own = |stream: &Definition| !stream.deleted && stream.source == *self.catalog.cluster();
            let Some(mut stream) = self.catalog.get(id).filter(is_own) else { return Ok(None) };
            stream.version += 1;
            stream.edited_ms = now_ms().max(stream.edited_ms.saturating_add(1));
            change(&mut stream).map(|()| Some(stream))
        };
        self.record(writer, revised).await
    }

    fn set(&self, stream: &mut Definition, settings: &Settings) -> Result<()> {
        catalog::check_servable(stream).with_context(|| format!("cannot change stream {}", stream.name))?;
        if let Some(mut to) = settings.to.clone() {
            // A cluster that is dropped may be the only one to have some of the records.
            ensure!(stream.local.recovery.is_none(), "{}", recovering(&stream.name));
            to.sort();
            to.dedup();
            let routes = self.routing.routes();
            let unreachable = routes.graph().unreachable(&stream.source, &to);
            ensure!(unreachable.is_empty(), "{}", unreachable.join(". "));
            stream.to = to;
            stream.tree = self.routing.plan_tree(stream);
        }
        definition::apply(stream, settings)
    }

    /// Takes a definition from another cluster, if it counts for more than ours.
    pub async fn adopt(&self, heard: &Definition) -> Result<()> {
        let adopted =
            || recovery::adopt(self.catalog.get(heard.id).as_ref(), heard, self.catalog.cluster(), now_ms());
        if adopted().is_some() {
            catalog::check(heard)?;
            self.record(&*self.reconciler.lock().await, || Ok(adopted())).await?;
        }
        Ok(())
    }

    /// Replaces a live stream's definition with the one that `decide` makes of it, if any.
    pub async fn replace(
        &self,
        id: StreamId,
        mut decide: impl FnMut(&Definition) -> Result<Option<Definition>>,
    ) -> Result<Option<Definition>> {
        let decided =
            || self.catalog.get(id).filter(|known| !known.deleted).map_or(Ok(None), |known| decide(&known));
        self.record(&*self.reconciler.lock().await, decided).await
    }

    /// Refuses what a node of this cluster could not read.
    async fn record(
        &self,
        writer: &CatalogWriter,
        mut decide: impl FnMut() -> Result<Option<Definition>>,
    ) -> Result<Option<Definition>> {
        writer
            .record(|| decide()?.map(|stream| self.check_own_nodes(&stream).map(|()| stream)).transpose())
            .await
    }

    fn check_own_nodes(&self, stream: &Definition) -> Result<()> {
        let needs_epochs = stream.needs_epochs() && stream.is_held_by(self.catalog.cluster());
        match self.surveyor.earlier_node().filter(|_| needs_epochs) {
            Some(node) => bail!(
                "node {node} runs an earlier release, which can neither promote, recover nor rebuild stream {}, nor \
                 honour `--min-copies`; upgrade it first",
                stream.name
            ),
            None => Ok(()),
        }
    }

    /// Refuses settings that give another cluster a stream which its release cannot honour.
    async fn check_other_clusters(&self, mut draft: Definition, settings: &Settings) -> Result<()> {
        if settings.to.is_none() && settings.min_copies.is_none() {
            return Ok(());
        }
        self.set(&mut draft, settings)?;
        let what = match draft {
            Definition { min_copies: 2.., .. } => "`--min-copies`",
            Definition { generation: 1.., .. } => "promoted streams",
            _ => return Ok(()),
        };
        check_releases(&self.surveyor.ask_all(draft.holders(), &[]).await, what)
    }

    /// Plans the stream's tree anew, and returns the definition if it has changed.
    pub async fn replan(&self, id: StreamId) -> Result<Option<Definition>> {
        let writer = self.reconciler.lock().await;
        let replanned = || {
            let known =
                self.catalog.get(id).filter(|it| !it.deleted && it.is_written_by(self.catalog.cluster()));
            let Some(stream) = known.map(|stream| Definition { version: stream.version + 1, ..stream })
            else {
                return Ok(None);
            };
            let tree = self.routing.plan_tree(&stream);
            Ok((tree != stream.tree).then_some(Definition { tree, ..stream }))
        };
        writer.record(replanned).await
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::{Bench, admin, name, stream};

    fn editor(bench: &Bench) -> Editor {
        let surveyor = Surveyor::new(
            name("a"),
            bench.membership.clone(),
            bench.routing.clone(),
            bench.screen(),
            admin(),
        );
        Editor::new(bench.catalog.clone(), bench.routing.clone(), bench.reconciler(), surveyor.into())
    }

    #[tokio::test(flavor = "multi_thread", worker_threads = 1)]
    async fn a_name_is_created_once_and_is_deleted_with_its_companion() {
        let bench = Bench::sole();
        let editor = editor(&bench);
        let settings = Settings { to: Some(vec![name("b")]), ..Settings::default() };
        let new = NewStream { name: name("s"), shards: 1, cache_bytes: None, settings };
        assert_eq!(editor.create(new.clone()).await.unwrap().tree.hops(), ["a>b"]);
        assert!(editor.create(new).await.unwrap_err().to_string().contains("exists already"));
        editor.add_companion(&name("s")).await.unwrap();
        assert_eq!(bench.served.count(), 2);
        editor.delete(&name("s"), None).await.unwrap();
        assert!(bench.catalog.live().is_empty() && bench.served.count() == 0);
    }

    #[tokio::test]
    async fn only_a_newer_definition_from_the_same_source_is_adopted() {
        let bench = Bench::sole();
        let editor = editor(&bench);
        let newest = Definition { version: 2, ..stream(1, "b") };
        for offered in [newest.clone(), stream(1, "b"), Definition { version: 3, ..stream(1, "c") }] {
            editor.adopt(&offered).await.unwrap();
        }
        assert_eq!(bench.catalog.all(), [Arc::new(newest)]);
    }
}
