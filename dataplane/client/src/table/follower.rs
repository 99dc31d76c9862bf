//! Loads a table, and applies the records that come after.

use super::{
    change::Change,
    content::{Content, Progress},
    snapshots::{Listed, SnapshotStore, has_had},
    state::State,
};
use crate::{
    Batch, Consumer, ConsumerOptions, Error, ErrorKind, Start, consumer::chosen_shards, context::Context,
    epochs, read::Fallbacks, remedy::Remedy, retry::RetryPolicy,
};
use std::{sync::Arc, time::Instant};
use tailcast_api::Access;
use tailcast_proto::{Offset, ShardId};
use tokio::sync::watch;

/// Records that are applied while readers wait.
const BATCH_RECORDS: usize = 256;

pub(super) struct Follower {
    pub context: Context,
    pub access: Arc<Access>,
    pub options: ConsumerOptions,
}

type Loaded = (Content, Consumer);

impl Follower {
    /// The shards as far as the cluster has them now, and a consumer of what follows. If the `previous` consumer has
    /// failed over, its cluster and the home cluster take turns.
    pub async fn load(&self, previous: Option<&Consumer>) -> Result<Loaded, Error> {
        let mut retry = RetryPolicy::new(self.context.cluster.retry_for);
        let fallbacks = previous.and_then(|consumer| consumer.fetcher().fallbacks.as_ref());
        let mut contexts = [previous.and_then(Consumer::context).unwrap_or(&self.context), &self.context];
        loop {
            let mut has_snapshots = false;
            let attempt = async {
                let access = contexts[0].cluster.look_up_again(&self.access.stream).await?;
                has_snapshots = access.stream.has_companion;
                self.try_load(contexts[0], &access, fallbacks).await
            };
            let error = match attempt.await {
                Ok(loaded) => return Ok(loaded),
                Err(error) if error.kind() == ErrorKind::Gap => {
                    // A table has no start to choose, which the consumer's remedy would have it do.
                    let text = error.to_string();
                    let lost = text.split(';').next().unwrap_or_default();
                    let snapshot = Remedy::SnapshotWithGaps { stream: self.access.stream.name.as_str() };
                    match has_snapshots {
                        true => Error::unavailable(format!(
                            "no snapshot that is new enough has reached this cluster: {lost}; if the source has none either, {snapshot} there to go on without them"
                        )),
                        false => Error::new(
                            ErrorKind::Gap,
                            format!("{lost}; to go on without them, {}", Remedy::SkipGaps),
                        ),
                    }.with_lost(error.lost().cloned())
                }
                Err(error) if error.kind() == ErrorKind::Forked => Error::unavailable(error),
                Err(error) => error,
            };
            retry.back_off(error).await?;
            contexts.reverse();
        }
    }

    async fn try_load(
        &self,
        context: &Context,
        access: &Arc<Access>,
        fallbacks: Option<&Arc<Fallbacks>>,
    ) -> Result<Loaded, Error> {
        let chosen = chosen_shards(&access.stream, &self.options)?;
        let store = SnapshotStore::of(context, access, &self.options).await?;
        let lost_before = self.lost_before(context, access, &chosen).await?;
        let mut content = Content::new(access.stream.shards, chosen.iter().map(|shard| shard.0));
        // No deletion grows old while it loads, since the other shards have yet to be read as far.
        let began = Instant::now();
        let mut snapshots = Vec::new();
        for ShardId(number) in &chosen {
            if let Some(store) = &store
                && let Some(newest) = store.list(*number).await?.pop()
            {
                store.load(&newest, |change| content.apply(change, began)).await?;
                content.set_progress(
                    *number,
                    Progress { position: newest.snapshot.position, epoch: newest.epoch },
                );
                snapshots.push(newest);
            }
        }
        for (ShardId(number), oldest) in lost_before {
            if let Some(shard) = content.progress(number).filter(|shard| shard.position < oldest) {
                tracing::warn!(
                    "records {} to {} of shard {number} of stream {} are no longer kept, and are skipped",
                    shard.position,
                    oldest - 1,
                    access.stream.name
                );
                content.set_progress(number, Progress { position: oldest, epoch: None });
            }
        }
        let position = |content: &Content, shard| content.progress(shard).map_or(0, |shard| shard.position);
        // Where there are snapshots, a gap means that a newer one is due.
        let skips_gaps = self.options.skips_gaps && store.is_none();
        let options = ConsumerOptions {
            starts: Some(
                (0..access.stream.shards).map(|shard| Start::Sequence(position(&content, shard))).collect(),
            ),
            skips_gaps,
            ..self.options.clone()
        };
        let mut consumer = Consumer::with_fallbacks(context, access, options, fallbacks).await?;
        for shard in chosen {
            let head = consumer.fetcher().first_head(shard).await?;
            while position(&content, shard.0).max(head.start.sequence.0) < head.latest.sequence.0 {
                let applied = apply(&mut content, consumer.next_batch(BATCH_RECORDS).await?, began);
                note_epoch(&mut content, applied, &consumer);
            }
        }
        // From here on the consumer notices a fork. One may have come between the snapshots and it.
        if !epochs::has_kept_cache(access, consumer.fetcher().access()) {
            for Listed { snapshot, epoch, .. } in snapshots {
                let history = consumer.fetcher().histories.of(ShardId(snapshot.shard), Offset::MAX).await?;
                if history.is_some_and(|history| !has_had(&history, snapshot.position, epoch)) {
                    return Err(Error::unavailable(
                        "the stream has lost records while the table was loading",
                    ));
                }
            }
        }
        Ok((content, consumer))
    }

    /// The oldest record of each shard, if gaps are to be skipped in spite of snapshots. A source lists a snapshot
    /// before it drops the records for it, so there a gap before this, after the newest snapshot, is for good.
    async fn lost_before(
        &self,
        context: &Context,
        access: &Arc<Access>,
        chosen: &[ShardId],
    ) -> Result<Vec<(ShardId, u64)>, Error> {
        let mut oldest = Vec::new();
        if self.options.skips_gaps && access.stream.has_companion && access.stream.source == access.cluster {
            let consumer = Consumer::of(context, access, self.options.clone().start(Start::End)).await?;
            for shard in chosen {
                oldest.push((*shard, consumer.fetcher().first_head(*shard).await?.start.sequence.0));
            }
        }
        Ok(oldest)
    }

    pub async fn run(self, mut consumer: Consumer, state: watch::Sender<State>) {
        let name = &self.access.stream.name;
        let failure = loop {
            let error = match consumer.next_batch(BATCH_RECORDS).await {
                Ok(batch) => {
                    let mut applied = None;
                    state.send_modify(|state| applied = apply(&mut state.content, batch, Instant::now()));
                    state.send_if_modified(|state| {
                        note_epoch(&mut state.content, applied, &consumer);
                        false
                    });
                    continue;
                }
                Err(error) => error,
            };
            match error.kind() {
                ErrorKind::Gap => {}
                ErrorKind::Forked => tracing::warn!(
                    "stream {name} has lost records that a table reflects, so that is loaded anew"
                ),
                _ => break error,
            }
            match self.load(Some(&consumer)).await {
                Ok((mut content, next)) => {
                    state.send_modify(|state| std::mem::swap(&mut state.content, &mut content));
                    consumer = next;
                }
                Err(error) => break error,
            }
        };
        tracing::error!("the table of stream {name} has stopped: {failure}");
        state.send_modify(|state| state.failure = Some(failure));
    }
}

/// Returns the batch's shard, whose epoch is unknown until [`note_epoch`].
fn apply(content: &mut Content, batch: Option<Batch<'_>>, now: Instant) -> Option<u32> {
    let mut last = None;
    for record in batch? {
        if let Some(change) = Change::of(&record) {
            content.apply(change, now);
        }
        last = Some(record);
    }
    let last = last?;
    content.set_progress(last.shard, Progress { position: last.sequence + 1, epoch: None });
    content.forget_deletions(now);
    Some(last.shard)
}

fn note_epoch(content: &mut Content, applied: Option<u32>, consumer: &Consumer) {
    if let Some(shard) = applied
        && let Some(Progress { position, .. }) = content.progress(shard)
    {
        content.set_progress(shard, Progress { position, epoch: consumer.epoch_before(shard, position) });
    }
}
