//! Publishes a snapshot of one shard, and lets go of what the kept snapshots stand for, and of nothing else.

use super::{
    change::Change,
    dating::{Dates, Survey},
    snapshots::{Listed, Omissions, Snapshot, SnapshotStore, has_had},
};
use crate::{
    Consumer, ConsumerOptions, Error, ErrorKind, Start, context::Context, epochs::epoch_before,
    remedy::Remedy, shard_of,
};
use std::{collections::HashMap, ops::Range, sync::Arc, time::SystemTime};
use tailcast_api::Access;
use tailcast_proto::{EpochId, Sequence, ShardId, Time};

const MAX_KEPT: usize = 1000;

/// A shard, a position in it, and where the entries before that come from.
pub(crate) type Place = (u32, u64, Origin);

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Origin {
    /// The stream itself, with the epoch of the last record that they reflect if that is known.
    Table(Option<EpochId>),
    User,
}

/// Says whether a snapshot has a key.
pub type HasKey<'a> = &'a (dyn Fn(&[u8]) -> bool + Sync);

/// What publishing a snapshot lets go of, and what it would lose.
pub struct Outlook {
    /// The records that may then be dropped. Only whole files go, so the last of them may stay.
    pub records: Range<u64>,
    /// How many older snapshots go.
    pub snapshots: usize,
    /// The first record that no snapshot holds. Unless forced, it stays with all that follow.
    pub unheld_record: Option<u64>,
    /// How many keys the shard has at the snapshot's position that the snapshot lacks, and one of them.
    pub lacking: Option<(usize, Vec<u8>)>,
    /// How many more snapshots stay than were asked for, unless forced, since they have keys that later ones lack.
    pub extra_snapshots: usize,
    omits: Omissions,
    is_forced: bool,
}

impl Outlook {
    /// What stays although it is older than the kept snapshots, and how to let it go.
    pub fn warnings(&self, stream: &str, shard: u32) -> Vec<String> {
        let of = format!("of shard {shard} of stream {stream}");
        let force = Remedy::ForceSnapshot;
        let lacking = self.lacking.iter().map(|(count, key)| {
            format!(
                "the snapshot lacks {count} keys {of} that no record has deleted, such as \"{}\", so tables lack them too",
                key[..key.len().min(80)].escape_ascii()
            )
        });
        let record = self.unheld_record.map(|record| match self.is_forced {
            true => format!("no snapshot holds record {record} {of}; as forced, it and any others like it go too"),
            false => format!(
                "no snapshot holds record {record} {of}, as it has no key or its key was left out, so it and all later records stay; to let them go, {force}"
            ),
        });
        let extra = (self.extra_snapshots > 0 && !self.is_forced).then(|| {
            format!(
                "{} more snapshots {of} stay, as they have keys that later ones lack; to let them go, {force}",
                self.extra_snapshots
            )
        });
        lacking.chain(record).chain(extra).collect()
    }
}

/// A snapshot that is about to be published. Opening one changes nothing.
pub struct Publisher {
    context: Context,
    access: Arc<Access>,
    /// Of the stream's own records.
    updates: Consumer,
    shard: u32,
    position: u64,
    /// Of the record before the position.
    epoch: Option<EpochId>,
    origin: Origin,
    keep: usize,
    oldest: u64,
    before: Vec<Listed>,
}

fn refuse<T>(text: String) -> Result<T, Error> {
    Err(Error::new(ErrorKind::InvalidInput, text))
}

fn options() -> ConsumerOptions {
    ConsumerOptions::new().failover_after(None)
}

/// What the records before a snapshot have that it lacks.
#[derive(Default)]
struct Lack {
    /// The first record that has no key, or that could not be read.
    record: Option<u64>,
    /// Each key, with the record that gave it its value unless an earlier snapshot did.
    keys: HashMap<Arc<[u8]>, Option<u64>>,
}

impl Publisher {
    pub(crate) async fn open(
        context: &Context,
        stream: &str,
        (shard, position, origin): Place,
        keep: usize,
    ) -> Result<Self, Error> {
        if !(1..=MAX_KEPT).contains(&keep) {
            return refuse(format!("keep 1 to {MAX_KEPT} snapshots, not {keep}"));
        }
        let access = context.cluster.look_up(stream).await?;
        let updates = Consumer::of(context, &access, options().shards([shard]).start(Start::End)).await?;
        let head = updates.fetcher().first_head(ShardId(shard)).await?;
        let history = updates.fetcher().histories.of(ShardId(shard), head.end()).await?;
        let is_source = access.cluster == access.stream.source;
        if is_source
            && let Origin::Table(reflected @ Some(_)) = origin
            && history.as_ref().is_some_and(|history| !has_had(history, position, reflected))
        {
            let text = format!(
                "the table reflects records of shard {shard} that were lost; open it anew, and publish that"
            );
            return Err(Error::new(ErrorKind::Forked, text));
        }
        let epoch = history.and_then(|history| history.epochs).map(|epochs| {
            epoch_before(&epochs, Sequence(position)).map_or(EpochId::UNLISTED, |epoch| epoch.id)
        });
        let (oldest, next) = (head.start.sequence.0, head.latest.sequence.0);
        if !(oldest..=next).contains(&position) {
            return refuse(format!(
                "a snapshot of shard {shard} can stand before record {oldest} to {next}, not {position}"
            ));
        }
        let before = match SnapshotStore::of(context, &access, &options()).await? {
            Some(store) => store.list(shard).await?,
            None => Vec::new(),
        };
        if let Some(newest) =
            before.last().map(|listed| listed.snapshot.position).filter(|newest| *newest > position)
        {
            return refuse(format!(
                "shard {shard} has a newer snapshot, at record {newest}; publish one that is at least as new"
            ));
        }
        Ok(Self {
            context: context.clone(),
            access,
            updates,
            shard,
            position,
            epoch,
            origin,
            keep,
            oldest,
            before,
        })
    }

    /// Without `has_key`, the snapshot is taken to have every key.
    pub(crate) async fn assess(
        &self,
        has_key: Option<HasKey<'_>>,
        is_forced: bool,
    ) -> Result<Outlook, Error> {
        let Lack { record, keys } = self.find_lack(has_key).await?;
        let unheld_record = keys.values().flatten().copied().chain(record).min();
        let found = Omissions { record: unheld_record, keys: keys.values().any(Option::is_none) };
        let surplus = (self.before.len() + 1).saturating_sub(self.keep);
        let successors = self.before.iter().skip(1).map(|listed| listed.omits.unwrap_or_default());
        let replaced = successors.chain([found]).take(surplus).take_while(|omits| !omits.keys).count();
        let (omits, snapshots) = if is_forced { (Omissions::default(), surplus) } else { (found, replaced) };
        if self.before.len() - snapshots >= MAX_KEPT {
            return refuse(format!(
                "shard {} has {MAX_KEPT} snapshots, as the oldest has keys that later ones lack; to let it go, {}",
                self.shard,
                Remedy::ForceSnapshot
            ));
        }
        let oldest_kept = self.before.get(snapshots).map_or(self.position, |listed| listed.snapshot.position);
        Ok(Outlook {
            records: self.oldest..oldest_kept.min(omits.record.unwrap_or(u64::MAX)),
            snapshots,
            unheld_record,
            lacking: keys.keys().min().map(|key| (keys.len(), key.to_vec())),
            extra_snapshots: surplus - replaced,
            omits,
            is_forced,
        })
    }

    /// It reads only the records that the newest snapshot has not accounted for.
    async fn find_lack(&self, has_key: Option<HasKey<'_>>) -> Result<Lack, Error> {
        let newest = self.before.last();
        let since = newest.map_or(0, |listed| listed.snapshot.position);
        // If retention has taken the first record that it omitted, there may still be others.
        let known = newest.and_then(|listed| listed.omits);
        let known = known.filter(|omits| omits.record.is_none_or(|record| record >= self.oldest));
        let mut lack = Lack { record: known.and_then(|omits| omits.record), ..Lack::default() };
        if let (Some(has_key), Some(newest)) = (has_key, newest)
            && let Some(store) = SnapshotStore::of(&self.context, &self.access, &options()).await?
        {
            let note = |change: Change<'_>| {
                if change.value.is_some() && !has_key(change.key) {
                    lack.keys.insert(change.key.into(), None);
                }
            };
            store.load(newest, note).await?;
        }
        let mut next = known.map_or(0, |_| since).max(self.oldest);
        let options =
            options().shards([self.shard]).start(Start::Sequence(next)).follow(false).skip_gaps(true);
        let mut consumer = Consumer::of(&self.context, &self.access, options).await?;
        while next < self.position && (has_key.is_some() || lack.record.is_none()) {
            let Some(record) = consumer.next().await?.filter(|record| record.sequence < self.position) else {
                lack.record.get_or_insert(next);
                break;
            };
            next = record.sequence + 1;
            match record.key {
                None => drop(lack.record.get_or_insert(record.sequence)),
                Some(key) if record.sequence < since || has_key.is_none_or(|has_key| has_key(key)) => {}
                Some(key) if record.is_deletion => drop(lack.keys.remove(key)),
                Some(key) => drop(lack.keys.insert(key.into(), Some(record.sequence))),
            }
        }
        Ok(lack)
    }

    /// An empty snapshot of a shard that has keys is more often a failed export than a wish, and empties every table.
    pub(crate) fn check_empty(&self, outlook: &Outlook) -> Result<(), Error> {
        match &outlook.lacking {
            Some((count, _)) if !outlook.is_forced => refuse(format!(
                "the snapshot is empty, but shard {} has {count} keys before record {}, so nothing was published; give their values, or {} to drop them all",
                self.shard,
                self.position,
                Remedy::ForceEmptySnapshot
            )),
            _ => Ok(()),
        }
    }

    pub(crate) async fn publish<K: AsRef<[u8]>, V: AsRef<[u8]>>(
        self,
        entries: impl Iterator<Item = (K, V)>,
        outlook: &Outlook,
        survey: &mut Survey,
    ) -> Result<Snapshot, Error> {
        let Self { context, mut access, updates, shard, position, epoch, origin, oldest, before, .. } = self;
        if !access.stream.has_companion {
            context.cluster.admin.add_companion(&access.stream.name).await.map_err(Error::from_api)?;
            access = context.cluster.look_up_again(&access.stream).await?;
        }
        let store = SnapshotStore::of(&context, &access, &options())
            .await?
            .ok_or_else(|| Error::unavailable("the stream has no place for snapshots yet; try again"))?;
        let shards = access.stream.shards;
        let mut dates = Dates::default();
        // In a stream of one shard, the order of the records settles everything.
        if shards > 1 {
            dates = Dates::read(&context, &access, &store, before.last(), shard, oldest..position).await?;
            dates.drop_needless_deletions(survey, &context, &access, &store).await?;
        }
        // Where producers go by `shard_of`, a key of another shard is a mistake in the user's entries.
        let takes_any_key = origin != Origin::User || dates.has_strays();
        let entries = entries.map(|(key, value)| {
            if !takes_any_key {
                check_home(key.as_ref(), shard, shards)?;
            }
            Ok((key, value))
        });
        let producer = store.producer(shard).await?;
        let published_ms = Time::from(SystemTime::now()).0 / 1_000_000;
        let snapshot = Snapshot { shard, position, entries: 0, bytes: 0, published_ms };
        let mut listed = store.write(&producer, snapshot, entries, |key| dates.note_entry(key)).await?;
        if shards > 1 {
            listed.appendix = Some(store.write_appendix(&producer, shard, &dates.into_appendix()).await?);
        }
        if store.list(shard).await?.last() != before.last() {
            return refuse(format!(
                "another snapshot of shard {shard} was published meanwhile; publish one at a time"
            ));
        }
        listed.omits = Some(outlook.omits);
        listed.epoch = epoch;
        let mut kept = [&before[outlook.snapshots..], &[listed]].concat();
        if outlook.is_forced {
            kept.iter_mut().for_each(|listed| listed.omits = Some(Omissions::default()));
        }
        store.set_list(producer, shard, &kept).await?;
        updates.fetcher().trim(ShardId(shard), Sequence(outlook.records.end)).await?;
        Ok(listed.snapshot)
    }
}

fn check_home(key: &[u8], shard: u32, shards: u32) -> Result<(), Error> {
    match shard_of(key, shards) {
        home if home == shard => Ok(()),
        home => refuse(format!(
            "the key \"{}\" belongs to shard {home}, not {shard}; publish each shard's keys apart",
            key.escape_ascii()
        )),
    }
}

/// See [`crate::Client::publish_snapshot`].
pub(crate) async fn publish<K: AsRef<[u8]>, V: AsRef<[u8]>>(
    context: &Context,
    stream: &str,
    place: Place,
    entries: impl Iterator<Item = (K, V)>,
    keep: usize,
) -> Result<Snapshot, Error> {
    let publisher = Publisher::open(context, stream, place, keep).await?;
    let mut entries = entries.peekable();
    let has_none: HasKey<'_> = &|_| false;
    let is_empty = entries.peek().is_none();
    let outlook = publisher.assess(is_empty.then_some(has_none), false).await?;
    publisher.check_empty(&outlook)?;
    let snapshot = publisher.publish(entries, &outlook, &mut Survey::default()).await?;
    outlook.warnings(stream, place.0).iter().for_each(|warning| tracing::warn!("{warning}"));
    Ok(snapshot)
}
