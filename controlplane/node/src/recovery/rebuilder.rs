//! Has this cluster set its copy of a stream aside and copy it again, on an operator's word.

use super::histories::Histories;
use crate::{catalog::Catalog, streams::Editor};
use anyhow::{Context, Result, ensure};
use std::sync::Arc;
use tailcast_api::Definition;
use tailcast_config::units::now_ms;
use tailcast_proto::{Mark, StreamId};
use tailcast_schedule::recovery;

pub struct Rebuilder {
    catalog: Arc<Catalog>,
    editor: Arc<Editor>,
    histories: Arc<Histories>,
}

impl Rebuilder {
    pub fn new(catalog: Arc<Catalog>, editor: Arc<Editor>, histories: Arc<Histories>) -> Self {
        Self { catalog, editor, histories }
    }

    /// The shards that are named are copied again whole. If none is, a copy that has diverged keeps all that it shares
    /// with the source, and any other is copied again whole, with its snapshots.
    pub async fn rebuild(&self, stream: Definition, shards: &[u32]) -> Result<Definition> {
        let Definition { name, shards: count, .. } = &stream;
        ensure!(
            shards.iter().all(|shard| shard < count),
            "stream {name} has only the shards 0 to {}",
            count - 1
        );
        let ids = [stream.id, stream.companion_id()];
        let whole = |shards: &[u32]| Vec::from_iter(shards.iter().map(|shard| (*shard, Mark::default())));
        let forks = [self.forks(ids[0]).await?, self.forks(ids[1]).await?];
        let cuts = match shards {
            [] if forks.iter().any(|forks| !forks.is_empty()) => forks,
            [] => ids.map(|_| whole(&Vec::from_iter(0..*count))),
            named => [whole(named), Vec::new()],
        };
        for (id, cuts) in ids.into_iter().zip(cuts).filter(|(_, cuts)| !cuts.is_empty()) {
            self.editor.replace(id, |known| self.cut(known, &cuts)).await?;
        }
        self.catalog.get(stream.id).context("the stream has been deleted")
    }

    async fn forks(&self, id: StreamId) -> Result<Vec<(u32, Mark)>> {
        let shards = self.histories.in_cluster(&[id]).await?.into_values().flat_map(|history| history.shards);
        Ok((0..).zip(shards).filter_map(|(shard, held)| Some((shard, held?.fork?))).collect())
    }

    fn cut(&self, known: &Definition, cuts: &[(u32, Mark)]) -> Result<Option<Definition>> {
        let here = self.catalog.cluster();
        ensure!(
            known.source != *here,
            "cluster {here} is the source of stream {0}, so it has no copy to rebuild; to take another cluster's \
             records, first run `tailcast stream promote {0} --force` there",
            known.name
        );
        Ok(known.is_held_by(here).then(|| recovery::rebuild(known, cuts.iter().copied(), now_ms())))
    }
}
