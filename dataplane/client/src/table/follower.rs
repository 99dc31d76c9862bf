//! Loads a table, and applies the records that come after.

use super::{Entries, Shard, State, snapshots::Shelf};
use crate::{
    Batch, Client, Consumer, ConsumerOptions, Error, ErrorKind, consumer::chosen_shards, patience::Patience,
};
use std::sync::Arc;
use tailcast_api::Access;
use tailcast_proto::ShardId;
use tokio::sync::watch;

/// Records that are applied while readers wait.
const BATCH_RECORDS: usize = 256;

pub(super) struct Follower {
    pub client: Client,
    pub access: Arc<Access>,
    pub options: ConsumerOptions,
}

type Loaded = (Vec<Option<Shard>>, Consumer);

impl Follower {
    /// The shards as far as the cluster has them now, and a consumer of what follows.
    pub async fn load(&self) -> Result<Loaded, Error> {
        let mut patience = Patience::new(self.client.retry_for);
        loop {
            let mut has_snapshots = false;
            let attempt = async {
                let access = self.client.look_up_again(&self.access.stream).await?;
                has_snapshots = access.stream.has_companion;
                self.try_load(&access).await
            };
            let error = match attempt.await {
                Ok(loaded) => return Ok(loaded),
                Err(error) if error.kind() == ErrorKind::Gap && has_snapshots => Error::unavailable(format!(
                    "no snapshot that is new enough has reached this cluster: {error}"
                )),
                Err(error) => error,
            };
            patience.endure(error).await?;
        }
    }

    async fn try_load(&self, access: &Arc<Access>) -> Result<Loaded, Error> {
        let (chosen, shelf) = (
            chosen_shards(&access.stream, &self.options)?,
            Shelf::of(&self.client, access, &self.options).await?,
        );
        let mut shards: Vec<Option<Shard>> = (0..access.stream.shards).map(|_| None).collect();
        for ShardId(number) in &chosen {
            let shard = shards[*number as usize].insert(Shard { entries: Entries::new(), position: 0 });
            if let Some(shelf) = &shelf
                && let Some(newest) = shelf.list(*number).await?.last()
            {
                *shard = Shard { entries: shelf.load(newest).await?, position: newest.snapshot.position };
            }
        }
        let position = |shard: &Option<Shard>| shard.as_ref().map_or(0, |shard| shard.position);
        // Where there are snapshots, a gap means that a newer one is due.
        let skips_gaps = self.options.skips_gaps && shelf.is_none();
        let options = ConsumerOptions {
            starts: Some(shards.iter().map(position).collect()),
            skips_gaps,
            ..self.options.clone()
        };
        let mut consumer = Consumer::of(&self.client, access, options).await?;
        for shard in chosen {
            let head = consumer.source().first_head(shard).await?;
            while position(&shards[shard.index()]).max(head.start.sequence.0) < head.latest.sequence.0 {
                apply(&mut shards, consumer.next_batch(BATCH_RECORDS).await?);
            }
        }
        Ok((shards, consumer))
    }

    pub async fn run(self, mut consumer: Consumer, state: watch::Sender<State>) {
        let failure = loop {
            match consumer.next_batch(BATCH_RECORDS).await {
                Ok(batch) => state.send_modify(|state| apply(&mut state.shards, batch)),
                Err(error) if error.kind() == ErrorKind::Gap => match self.load().await {
                    Ok((mut shards, next)) => {
                        state.send_modify(|state| std::mem::swap(&mut state.shards, &mut shards));
                        consumer = next;
                    }
                    Err(error) => break error,
                },
                Err(error) => break error,
            }
        };
        tracing::error!("the table of stream {} has stopped: {failure}", self.access.stream.name);
        state.send_modify(|state| state.failure = Some(failure));
    }
}

fn apply(shards: &mut [Option<Shard>], batch: Option<Batch<'_>>) {
    for record in batch.into_iter().flatten() {
        let Some(Some(shard)) = shards.get_mut(record.shard as usize) else { continue };
        shard.position = record.sequence + 1;
        let Some(key) = record.key else { continue };
        match shard.entries.get_mut(key) {
            _ if record.is_deletion => drop(shard.entries.remove(key)),
            Some(value) => *value = record.value.into(),
            None => drop(shard.entries.insert(key.into(), record.value.into())),
        }
    }
}
