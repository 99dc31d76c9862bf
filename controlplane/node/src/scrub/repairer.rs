//! Looks at each suspect file, and replaces what is wrong in it from the nearest cluster that has the same history.

use super::{
    donor::Donor,
    findings::Findings,
    pace::{LOOK_BYTES, Pace},
    shards::{OwnShard, OwnShards, Owner},
    suspects::Suspects,
};
use crate::routing::Routing;
use anyhow::{Result, anyhow};
use std::{
    collections::{BTreeMap, btree_map::Entry},
    io,
    sync::Arc,
    time::{Duration, Instant},
};
use tailcast_api::{AdminClient, Alternative, Definition};
use tailcast_proto::{Name, Offset, ShardKey, StreamId};
use tailcast_store::{Damage, Repair, Scrub, Section, remove_before};
use tokio::task::spawn_blocking;

const TICK: Duration = Duration::from_millis(500);
/// A stream is opened anew once no repair waits, or after this long.
const REOPEN_WITHIN: Duration = Duration::from_secs(5);
/// After so many places that no cluster could help with, the rest of a file waits for the next try.
const MAX_FAILURES: usize = 16;
/// Of each cluster's reason in a problem.
const MAX_WHY_CHARS: usize = 200;

/// One look at one file.
struct Attempt<'a> {
    stream: &'a Definition,
    shard: &'a OwnShard,
    section: &'a Section,
    /// The clusters that have been asked so far.
    donors: BTreeMap<Name, Result<Donor>>,
    frames: u64,
    was_missing: bool,
    failures: usize,
}

impl Attempt<'_> {
    fn title(&self) -> String {
        let part = if self.stream.is_companion { "the snapshots of " } else { "" };
        format!("{part}stream {}: shard {}", self.stream.name, self.shard.key.shard.0)
    }
}

pub struct Repairer {
    shards: Arc<OwnShards>,
    pace: Arc<Pace>,
    suspects: Arc<Suspects>,
    findings: Arc<Findings>,
    routing: Arc<Routing>,
    admin: AdminClient,
    /// The incarnations whose caches or lists of files are from before a repair, and since when.
    stale: BTreeMap<(StreamId, u64), Instant>,
}

impl Repairer {
    pub fn new(
        shards: Arc<OwnShards>,
        pace: Arc<Pace>,
        suspects: Arc<Suspects>,
        findings: Arc<Findings>,
        routing: Arc<Routing>,
        admin: AdminClient,
    ) -> Self {
        Self { shards, pace, suspects, findings, routing, admin, stale: BTreeMap::new() }
    }

    pub async fn run(mut self) {
        loop {
            let places = [self.suspects.pop(), self.findings.poll_retry(Instant::now())];
            let is_idle = places.iter().all(Option::is_none);
            for (key, offset) in places.into_iter().flatten() {
                self.look_at(key, offset).await;
            }
            self.reopen_stale(is_idle).await;
            if is_idle {
                self.suspects.wait(TICK).await;
            }
        }
    }

    async fn reopen_stale(&mut self, is_idle: bool) {
        let due: Vec<_> =
            self.stale.extract_if(.., |_, since| is_idle || since.elapsed() >= REOPEN_WITHIN).collect();
        for ((id, incarnation), _) in due {
            if let Err(error) = self.shards.reopen(id, incarnation).await {
                tracing::warn!(
                    "restart the node if consumers still report the damage that it has repaired: {error:#}"
                );
            }
        }
    }

    async fn look_at(&mut self, key: ShardKey, offset: Offset) {
        self.pace.spend(LOOK_BYTES).await;
        let Some((stream, shard)) = self.shards.stream(key.stream).zip(self.shards.get(key).await) else {
            if !matches!(self.shards.owner(key), Owner::ThisNode) {
                self.findings.forget(key, &(Offset(0)..Offset::MAX));
            }
            return;
        };
        let sections = shard.sections().await;
        let Some(at) = sections.iter().position(|section| section.range().contains(&offset)) else {
            self.findings.forget(key, &(offset..offset + 1));
            return;
        };
        let section = &sections[at];
        self.suspects.drop_within(key, &section.range());
        // A read that has failed may have begun in the file before the one that is short.
        if let Some(next) = sections.get(at + 1).cloned() {
            let start = next.range().start;
            if !self.findings.has(key, &next.range())
                && !spawn_blocking(move || next.is_complete()).await.unwrap_or(true)
            {
                self.suspects.add(key, start);
            }
        }
        let mut attempt = Attempt {
            stream: &stream,
            shard: &shard,
            section,
            donors: BTreeMap::new(),
            frames: 0,
            was_missing: false,
            failures: 0,
        };
        if self.go_through(&mut attempt).await.is_some() && self.conclude(&attempt).await {
            self.stale.entry((key.stream, shard.incarnation)).or_insert_with(Instant::now);
        }
    }

    /// `None` if the file is no longer one of the shard's.
    async fn go_through(&self, attempt: &mut Attempt<'_>) -> Option<()> {
        let key = attempt.shard.key;
        let file = attempt.section.range();
        let mut scrub = Scrub::new(attempt.section.clone());
        while !scrub.is_done() && attempt.failures < MAX_FAILURES {
            scrub = match self.pace.step(scrub).await {
                Ok(scrub) => scrub,
                Err(error) if error.kind() == io::ErrorKind::NotFound => return None,
                Err(error) => {
                    let problem =
                        format!("{}: {error}; check the file's permissions and the disk", attempt.title());
                    self.findings.note(key, &file, file.start, false, problem);
                    return None;
                }
            };
            while let Some(damage) = scrub.poll_damage().filter(|_| attempt.failures < MAX_FAILURES) {
                // Retention, or a cut, may have taken the file since the shard was looked at.
                let now = self.shards.get(key).await?;
                if now.incarnation != attempt.shard.incarnation || now.extent.start.offset > file.start {
                    return None;
                }
                self.repair(attempt, &damage).await;
            }
        }
        Some(())
    }

    /// The file's problem names the first damage that stays.
    async fn repair(&self, attempt: &mut Attempt<'_>, damage: &Damage) {
        let key = attempt.shard.key;
        let file = attempt.section.range();
        let title = attempt.title();
        if !self.findings.has(key, &file) {
            let problem = format!("{title}: {damage}; the node is repairing that");
            self.findings.note(key, &file, damage.from.offset, damage.is_missing, problem);
        }
        attempt.was_missing |= damage.is_missing;
        let mut repair = Repair::new(damage);
        let mut reasons = Vec::new();
        for other in self.routing.routes().alternatives(attempt.stream, self.shards.catalog().cluster()) {
            let Err(why) = self.take_from(&other, attempt, damage, &mut repair).await else {
                tracing::warn!("{title}: replaced {} frames from cluster {}", repair.frames(), other.cluster);
                break;
            };
            let why: String =
                format!("{why:#}").chars().filter(|c| !c.is_control()).take(MAX_WHY_CHARS).collect();
            reasons.push(format!("cluster {}: {why}", other.cluster));
        }
        attempt.frames += repair.frames();
        let Some(left) = repair.wanted() else { return };
        attempt.failures += 1;
        if attempt.failures == 1 {
            let problem = format!("{title}: {damage}, {}", without_donor(attempt.stream, &reasons));
            self.findings.note(key, &file, left.start, damage.is_missing, problem);
        }
    }

    async fn take_from(
        &self,
        other: &Alternative,
        attempt: &mut Attempt<'_>,
        damage: &Damage,
        repair: &mut Repair,
    ) -> Result<()> {
        let shard = attempt.shard;
        let donor = match attempt.donors.entry(other.cluster.clone()) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(unknown) => {
                let admin = self.admin.to_cluster(&other.cluster, &other.servers)?;
                unknown.insert(
                    Donor::open(&admin, &attempt.stream.name, shard.key, shard.history.as_ref()).await,
                )
            }
        };
        let donor = donor.as_ref().map_err(|why| anyhow!("{why:#}"))?;
        donor.check(damage).await?;
        while let Some(range) = repair.wanted() {
            let bytes = donor.read_some(range, repair.least_bytes()).await?;
            let len = bytes.len() as u64;
            let mut next = repair.clone();
            let written;
            (written, *repair) =
                self.shards.while_unchanged(shard, move || (next.write(&bytes), next)).await?;
            written.map_err(Donor::explain)?;
            self.pace.spend(len).await;
        }
        Ok(())
    }

    /// Returns whether the stream must be opened anew. A loop learns a shard's files, and what the last one says of
    /// producers and epochs, only when it opens the shard, and a chunk in the cache is never replaced.
    async fn conclude(&self, attempt: &Attempt<'_>) -> bool {
        let Attempt { shard, section, .. } = attempt;
        let has_new_files = attempt.was_missing && attempt.frames > 0;
        if has_new_files {
            self.trim_again(shard).await;
        }
        if attempt.failures > 0 {
            return has_new_files;
        }
        let was_missing = self.findings.forget(shard.key, &section.range());
        if attempt.frames > 0 {
            self.findings.count_repaired();
        }
        let was_damaged = attempt.frames > 0 || was_missing.is_some();
        has_new_files
            || was_missing == Some(true)
            || (was_damaged && section.is_last())
            || self.shards.is_cache_wrong(shard, section).await
    }

    /// Retention may have passed a file while it was being brought back, and would leave a hole after it.
    async fn trim_again(&self, shard: &OwnShard) {
        let moved = self
            .shards
            .get(shard.key)
            .await
            .map(|now| now.extent)
            .filter(|now| now.start > shard.extent.start);
        if let Some(now) = moved {
            // The next trim tries again.
            let _ = self
                .shards
                .while_unchanged(shard, move || remove_before(&now.directory, now.start.offset))
                .await;
        }
    }
}

fn without_donor(stream: &Definition, reasons: &[String]) -> String {
    let why = if reasons.is_empty() {
        "none that can be reached holds the stream".into()
    } else {
        reasons.join("; ")
    };
    format!(
        "and no other cluster has given the bytes ({why}). The node keeps trying. If no cluster has them, put the \
         file back from a backup, or start consumers after them and let retention drop them (`tailcast stream \
         update {} --retain-bytes SIZE` in cluster {})",
        stream.name, stream.source
    )
}
