//! Finds what goes into a snapshot's appendix: when each key was last written, and which deletions must be kept.
//!
//! Publishing drops a shard's records. If one of them deleted a key of which another shard has an older value, that value
//! would come back. So a snapshot keeps its shard's deletions, until a survey of the whole stream shows them needless.

use super::{
    appendix::Appendix,
    change::Change,
    snapshots::{Listed, SnapshotStore},
};
use crate::{Consumer, ConsumerOptions, Error, ErrorKind, Start, context::Context, shard_of};
use std::{
    collections::HashMap,
    hash::{DefaultHasher, Hasher},
    ops::Range,
    sync::Arc,
};
use tailcast_api::Access;
use tailcast_proto::Time;

/// A survey reads the whole stream, which is not worth it for fewer deletions than this, or than a quarter of the keys.
const LEAST_TO_SURVEY: usize = 1024;
/// No record is taken to become durable after one that the source stamped this much later.
const MAX_DISORDER_NS: u64 = 600 * 1_000_000_000;

/// It stands for a key, so that publishing need not hold the keys in memory.
fn digest(key: &[u8]) -> u64 {
    let mut hasher = DefaultHasher::new();
    hasher.write(key);
    hasher.finish()
}

fn options() -> ConsumerOptions {
    ConsumerOptions::new().failover_after(None).follow(false)
}

/// What one shard has last said of each key before a position, and when.
#[derive(Default)]
pub(super) struct Dates {
    /// By the key's digest.
    values: HashMap<u64, Time>,
    deletions: HashMap<Box<[u8]>, Time>,
    has_strays: bool,
    /// Of the entries that have been noted.
    times: Vec<Time>,
}

impl Dates {
    /// From the shard's `newest` snapshot, and from those of the `records` that come after it.
    pub async fn read(
        context: &Context,
        access: &Arc<Access>,
        store: &SnapshotStore<'_>,
        newest: Option<&Listed>,
        shard: u32,
        records: Range<u64>,
    ) -> Result<Self, Error> {
        let mut dates = Self::default();
        let mut apply = |change: Change<'_>| dates.apply(change, access.stream.shards);
        if let Some(newest) = newest {
            match store.load(newest, &mut apply).await {
                // Publishing another is the remedy for that, so it must not fail.
                Err(error) if error.kind() == ErrorKind::Damaged => {
                    tracing::warn!(
                        "the last snapshot of shard {shard} cannot be read, so its keys count as older than any record"
                    );
                }
                loaded => loaded?,
            }
        }
        let first = newest.map_or(0, |listed| listed.snapshot.position).max(records.start);
        let options = options().shards([shard]).start(Start::Sequence(first)).skip_gaps(true);
        let mut consumer = Consumer::of(context, access, options).await?;
        while let Some(record) = consumer.next().await?.filter(|record| record.sequence < records.end) {
            Change::of(&record).into_iter().for_each(&mut apply);
        }
        Ok(dates)
    }

    fn apply(&mut self, Change { shard, key, value, time }: Change<'_>, shards: u32) {
        self.has_strays |= shard_of(key, shards) != shard;
        if value.is_some() {
            self.deletions.remove(key);
            self.values.insert(digest(key), time);
        } else {
            self.values.remove(&digest(key));
            self.deletions.insert(key.into(), time);
        }
    }

    /// Whether producers have put keys here that [`shard_of`] would not.
    pub fn has_strays(&self) -> bool {
        self.has_strays
    }

    pub async fn drop_needless_deletions(
        &mut self,
        survey: &mut Survey,
        context: &Context,
        access: &Arc<Access>,
        store: &SnapshotStore<'_>,
    ) -> Result<(), Error> {
        if survey.0.is_none() && self.deletions.len() >= LEAST_TO_SURVEY.max(self.values.len() / 4) {
            survey.0 = match Values::read(context, access, store).await {
                // It may have missed a value, so it shows no deletion to be needless.
                Err(error) if matches!(error.kind(), ErrorKind::Gap | ErrorKind::Damaged) => {
                    Some(Values::default())
                }
                values => Some(values?),
            };
        }
        if let Some(values) = &survey.0 {
            self.deletions.retain(|key, time| values.may_have_older(key, *time));
        }
        Ok(())
    }

    /// Notes the snapshot's next entry. A key that the shard has never had counts as older than any record.
    pub fn note_entry(&mut self, key: &[u8]) {
        let time = self.deletions.remove(key).or_else(|| self.values.get(&digest(key)).copied());
        self.times.push(time.unwrap_or_default());
    }

    pub fn into_appendix(self) -> Appendix {
        Appendix { times: self.times, deletions: self.deletions.into_iter().collect() }
    }
}

/// What is known of the values in all shards of one stream. It is made when a snapshot first needs it, and serves the
/// snapshots that follow.
#[derive(Default)]
pub struct Survey(Option<Values>);

#[derive(Default)]
struct Values {
    /// The time of each key's oldest value among the shards, by its digest.
    oldest: HashMap<u64, Time>,
    /// Every record before this time has been read.
    whole_before: Time,
}

impl Values {
    async fn read(context: &Context, access: &Arc<Access>, store: &SnapshotStore<'_>) -> Result<Self, Error> {
        let mut values = HashMap::new();
        let mut latest = vec![Time(0); access.stream.shards as usize];
        let mut apply = |Change { shard, key, value, time }: Change<'_>| {
            latest[shard as usize] = latest[shard as usize].max(time);
            match value {
                Some(_) => values.insert((digest(key), shard), time),
                None => values.remove(&(digest(key), shard)),
            };
        };
        let mut starts = Vec::new();
        for shard in 0..access.stream.shards {
            let newest = store.list(shard).await?.pop();
            starts.push(Start::Sequence(newest.map_or(0, |listed| listed.snapshot.position)));
            if let Some(newest) = newest {
                store.load(&newest, &mut apply).await?;
            }
        }
        // One consumer reads all shards, so that they end at about the same moment.
        let options = ConsumerOptions { starts: Some(starts.into_iter().collect()), ..options() };
        let mut consumer = Consumer::of(context, access, options).await?;
        while let Some(record) = consumer.next().await? {
            Change::of(&record).into_iter().for_each(&mut apply);
        }
        let mut oldest = HashMap::new();
        for ((digest, _), time) in values {
            oldest.entry(digest).and_modify(|oldest: &mut Time| *oldest = time.min(*oldest)).or_insert(time);
        }
        let all_past = latest.iter().copied().min().unwrap_or_default();
        let settled = latest.iter().max().map_or(0, |newest| newest.0.saturating_sub(MAX_DISORDER_NS));
        Ok(Self { oldest, whole_before: all_past.max(Time(settled)) })
    }

    fn may_have_older(&self, key: &[u8], time: Time) -> bool {
        time >= self.whole_before || self.oldest.get(&digest(key)).is_some_and(|oldest| *oldest <= time)
    }
}
