//! A table's keys and values. It does no I/O.
//!
//! Each shard keeps what its own records say of each key, which is also what its snapshot holds. A key's **home** is the
//! shard that [`shard_of`] gives it, and a key in any other shard is a **stray**. Only strays are weighed across shards,
//! so a stream without them pays for one look-up.

use super::change::Change;
use crate::shard_of;
use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant},
};
use tailcast_proto::{EpochId, Time};

/// How long a deletion waits for an older value of its key from a shard that is silent, and may only be delayed.
const DELETION_WAIT: Duration = Duration::from_secs(3600);
/// No more than this many wait in a table that has no stray.
const MAX_WAITING_WITHOUT_STRAYS: usize = 1 << 16;
/// Fewer deletions than this are not worth a pass over them.
const LEAST_TO_FORGET: usize = 1024;

type Bytes = Arc<[u8]>;
pub(super) type Entry = (Bytes, Bytes);

#[derive(Clone, Copy, Default)]
pub(super) struct Progress {
    /// The sequence of the first record that the shard does not reflect.
    pub position: u64,
    /// Of the last record that it reflects, if that is known.
    pub epoch: Option<EpochId>,
}

#[derive(Default)]
struct Shard {
    values: HashMap<Bytes, (Bytes, Time)>,
    /// With when the table learned of each. No key is in both maps.
    deletions: HashMap<Bytes, (Time, Instant)>,
    /// The shard has no older records to come.
    latest: Time,
    progress: Progress,
}

/// The last that one shard has said of a key.
struct Version<'a> {
    shard: u32,
    time: Time,
    value: Option<&'a Bytes>,
}

impl Version<'_> {
    /// The highest wins. The shard breaks a tie, so that all tables agree.
    fn rank(&self) -> (Time, u32) {
        (self.time, self.shard)
    }
}

pub(super) struct Content {
    /// `None` for a shard that was not chosen.
    shards: Vec<Option<Shard>>,
    /// The shards other than its home in which a key has a value or a deletion.
    strays: HashMap<Bytes, Vec<u32>>,
    /// How many values have lost to another shard.
    hidden: usize,
    /// How many more deletions may come before some are forgotten.
    until_forgetting: usize,
}

impl Content {
    pub fn new(count: u32, chosen: impl Iterator<Item = u32>) -> Self {
        let mut shards: Vec<Option<Shard>> = (0..count).map(|_| None).collect();
        chosen.for_each(|number| shards[number as usize] = Some(Shard::default()));
        Self { shards, strays: HashMap::new(), hidden: 0, until_forgetting: LEAST_TO_FORGET }
    }

    fn shard(&self, number: u32) -> Option<&Shard> {
        self.shards.get(number as usize)?.as_ref()
    }

    fn shard_mut(&mut self, number: u32) -> Option<&mut Shard> {
        self.shards.get_mut(number as usize)?.as_mut()
    }

    fn chosen(&self) -> impl Iterator<Item = (u32, &Shard)> {
        (0..).zip(&self.shards).filter_map(|(number, shard)| Some((number, shard.as_ref()?)))
    }

    fn home(&self, key: &[u8]) -> u32 {
        shard_of(key, self.shards.len() as u32)
    }

    pub fn progress(&self, shard: u32) -> Option<Progress> {
        Some(self.shard(shard)?.progress)
    }

    pub fn set_progress(&mut self, shard: u32, progress: Progress) {
        if let Some(shard) = self.shard_mut(shard) {
            shard.progress = progress;
        }
    }

    pub fn positions(&self) -> Vec<(u32, u64)> {
        self.chosen().map(|(number, shard)| (number, shard.progress.position)).collect()
    }

    /// The key's value, and the shard that it comes from.
    pub fn get(&self, key: &[u8]) -> Option<(u32, &Bytes)> {
        if !self.strays.contains_key(key) {
            let home = self.home(key);
            return Some((home, &self.shard(home)?.values.get(key)?.0));
        }
        let newest = self.versions(key).max_by_key(Version::rank)?;
        Some((newest.shard, newest.value?))
    }

    fn versions(&self, key: &[u8]) -> impl Iterator<Item = Version<'_>> {
        let holders = self.strays.get(key).into_iter().flatten().copied().chain([self.home(key)]);
        holders.filter_map(move |number| {
            let shard = self.shard(number)?;
            let value = shard.values.get(key);
            let time = value.map(|(_, time)| *time).or_else(|| Some(shard.deletions.get(key)?.0))?;
            Some(Version { shard: number, time, value: value.map(|(value, _)| value) })
        })
    }

    fn hidden_values(&self, key: &[u8]) -> usize {
        if !self.strays.contains_key(key) {
            return 0;
        }
        self.versions(key).filter(|it| it.value.is_some()).count() - usize::from(self.get(key).is_some())
    }

    pub fn len(&self) -> usize {
        self.chosen().map(|(_, shard)| shard.values.len()).sum::<usize>() - self.hidden
    }

    pub fn entries(&self) -> Vec<Entry> {
        let wins =
            |number, key: &[u8]| self.hidden == 0 || self.get(key).is_some_and(|(shard, _)| shard == number);
        let all = self
            .chosen()
            .flat_map(|(number, shard)| shard.entries().filter(move |(key, _)| wins(number, key)));
        all.collect()
    }

    /// What one shard's records alone amount to.
    pub fn entries_of(&self, shard: u32) -> Vec<Entry> {
        self.shard(shard).into_iter().flat_map(Shard::entries).collect()
    }

    /// The changes of one shard come in their order, which counts whatever their times.
    pub fn apply(&mut self, change: Change<'_>, now: Instant) {
        let hidden_before = self.hidden_values(change.key);
        let Some(shard) = self.shard_mut(change.shard) else { return };
        if let Some(new_key) = shard.apply(change, now).filter(|key| self.home(key) != change.shard) {
            self.strays.entry(new_key).or_default().push(change.shard);
        }
        self.hidden = self.hidden + self.hidden_values(change.key) - hidden_before;
        self.until_forgetting = self.until_forgetting.saturating_sub(change.value.is_none().into());
    }

    /// Drops the deletions that hide no value, and are not expected to. It acts only when their number may have
    /// doubled, so its cost for each is constant.
    pub fn forget_deletions(&mut self, now: Instant) {
        if self.until_forgetting > 0 {
            return;
        }
        let count = self.chosen().map(|(_, shard)| shard.deletions.len()).sum::<usize>();
        let may_wait = !self.strays.is_empty() || count <= MAX_WAITING_WITHOUT_STRAYS;
        let all_past = self.chosen().map(|(_, shard)| shard.latest).min().unwrap_or_default();
        let mut needless = Vec::new();
        for (number, shard) in self.chosen() {
            for (key, &(time, learned)) in &shard.deletions {
                let waits = may_wait && time >= all_past && now.duration_since(learned) < DELETION_WAIT;
                if !waits && !self.versions(key).any(|it| it.value.is_some() && it.rank() < (time, number)) {
                    needless.push((number, key.clone()));
                }
            }
        }
        self.until_forgetting = (count - needless.len()).max(LEAST_TO_FORGET);
        needless.iter().for_each(|(shard, key)| self.forget(*shard, key));
    }

    fn forget(&mut self, number: u32, key: &[u8]) {
        if let Some(shard) = self.shard_mut(number) {
            shard.deletions.remove(key);
        }
        if let Some(holders) = self.strays.get_mut(key) {
            holders.retain(|holder| *holder != number);
            if holders.is_empty() {
                self.strays.remove(key);
            }
        }
    }
}

impl Shard {
    fn entries(&self) -> impl Iterator<Item = Entry> {
        self.values.iter().map(|(key, (value, _))| (key.clone(), value.clone()))
    }

    /// Returns the key if the shard knew nothing of it.
    fn apply(&mut self, Change { key, value, time, .. }: Change<'_>, now: Instant) -> Option<Bytes> {
        self.latest = self.latest.max(time);
        if let Some(value) = value
            && let Some(known) = self.values.get_mut(key)
        {
            *known = (value.into(), time);
            return None;
        }
        let known = self.values.remove_entry(key).map(|(key, _)| key);
        let known = known.or_else(|| Some(self.deletions.remove_entry(key)?.0));
        let is_new = known.is_none();
        let key = known.unwrap_or_else(|| key.into());
        match value {
            Some(value) => _ = self.values.insert(key.clone(), (value.into(), time)),
            None => _ = self.deletions.insert(key.clone(), (time, now)),
        }
        is_new.then_some(key)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::collections::{BTreeMap, VecDeque};

    fn deletions(content: &Content) -> usize {
        content.chosen().map(|(_, shard)| shard.deletions.len()).sum()
    }

    #[test]
    fn the_newest_record_of_a_key_wins_in_whatever_order_the_shards_are_read() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut model = BTreeMap::new();
        let mut shards = [const { VecDeque::new() }; 3];
        for time in 1..30_000u64 {
            let key = rng.u16(..4000).to_le_bytes();
            let value = rng.bool().then_some(time.to_le_bytes());
            model.insert(key, value);
            shards[rng.usize(..3)].push_back((key, value, Time(time)));
        }
        let now = Instant::now();
        let mut content = Content::new(3, 0..3);
        while shards.iter().any(|shard| !shard.is_empty()) {
            let shard = rng.u32(..3);
            for (key, value, time) in (0..rng.usize(..2000)).map_while(|_| shards[shard as usize].pop_front())
            {
                content
                    .apply(Change { shard, key: &key, value: value.as_ref().map(|it| &it[..]), time }, now);
            }
            content.forget_deletions(now);
        }
        for (key, value) in &model {
            assert_eq!(content.get(key).map(|(_, value)| value.to_vec()), value.map(Vec::from));
        }
        assert_eq!([content.len(), content.entries().len()], [model.values().flatten().count(); 2]);
    }

    #[test]
    fn deletions_that_hide_nothing_are_forgotten_though_a_shard_is_silent() {
        let now = Instant::now();
        let delete = |content: &mut Content, number: u64, now| {
            let key = &number.to_le_bytes();
            content.apply(Change { shard: 0, key, value: None, time: Time(number) }, now);
            content.forget_deletions(now);
        };
        let mut content = Content::new(2, 0..2);
        content.apply(Change { shard: 1, key: &5u64.to_le_bytes(), value: Some(b"old"), time: Time(1) }, now);
        (2..2000).for_each(|number| delete(&mut content, number, now));
        assert_eq!(deletions(&content), 1998);
        (2000..2100).for_each(|number| delete(&mut content, number, now + DELETION_WAIT));
        assert_eq!((deletions(&content), content.len()), (101, 0));

        let mut content = Content::new(2, 0..2);
        let at_home = (1..600_000u64).filter(|number| shard_of(&number.to_le_bytes(), 2) == 0);
        at_home.for_each(|number| delete(&mut content, number, now));
        assert!(deletions(&content) <= 2 * MAX_WAITING_WITHOUT_STRAYS);
    }
}
