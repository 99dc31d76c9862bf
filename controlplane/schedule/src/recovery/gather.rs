//! A source that is new or has lost records copies each shard's best history in, and only then takes appends.
//!
//! The best history is that of the latest term. Among those it is the longest that continues the source's own, so an
//! operator settles a fork by choosing which cluster to promote.

use super::reopen::{drop_cache, rebuild};
use std::collections::BTreeMap;
use tailcast_api::{Cut, Definition, Donor, Recovery, Sender, ShardHistory, StreamHistory};
use tailcast_proto::{History, Mark, Name, Offset, Term};
use tailcast_quic::Remote;

/// How a running source compares with another cluster.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    /// The other cluster has nothing that continues the source's history.
    Whole,
    Behind,
    /// A shard has no owner on one side yet.
    Unknown,
}

/// `own` must be the later of the two to have been looked at, since the source may be appending.
pub fn compare(own: &StreamHistory, other: &StreamHistory) -> Standing {
    let mut standing = Standing::Whole;
    for pair in own.shards.iter().zip(&other.shards) {
        let (Some(own), Some(other)) = pair else {
            standing = Standing::Unknown;
            continue;
        };
        if whole(other).zip(whole(own)).is_some_and(|(other, own)| other.extends(&own)) {
            return Standing::Behind;
        }
    }
    standing
}

fn whole(shard: &ShardHistory) -> Option<History> {
    Some(History { end: shard.whole_end, ..shard.history()? })
}

fn fork(a: &ShardHistory, b: &ShardHistory) -> Option<Mark> {
    a.history()?.fork(&whole(b)?)
}

/// What one shard needs next.
enum Need<'a> {
    Nothing(&'a ShardHistory),
    Time,
    Donor(&'a Name, &'a ShardHistory),
    /// Its bytes from here on are not of the best history.
    Cut(Mark),
}

struct Gathering<'a> {
    recovery: &'a Recovery,
    term: Term,
    own: &'a StreamHistory,
    others: &'a BTreeMap<Name, StreamHistory>,
    is_patient: bool,
}

impl<'a> Gathering<'a> {
    /// The other clusters' holdings of the shard, or `None` while one that counts may still change.
    fn candidates(&self, shard: usize) -> Option<Vec<(&'a Name, &'a ShardHistory)>> {
        let of = |history: &'a StreamHistory| history.shards.get(shard)?.as_ref();
        let is_final =
            |held: &ShardHistory| held.known_term >= self.term && held.whole_end >= held.acknowledged;
        if let Some(required) = &self.recovery.required {
            return Some(vec![(required, of(self.others.get(required)?).filter(|held| is_final(held))?)]);
        }
        let are_final = self.others.values().all(|history| of(history).is_some_and(is_final));
        let held = self.others.iter().filter_map(|(cluster, history)| Some((cluster, of(history)?)));
        (are_final || !self.is_patient).then(|| held.collect())
    }

    /// A former source whose nodes have all restarted may have been restored, and lack what it had acknowledged. Then
    /// all clusters are asked, and it only sets the floors.
    fn widened(&self, shards: u32) -> Option<Recovery> {
        let former = self.others.get(self.recovery.required.as_ref()?)?;
        if former.nodes.iter().any(|node| self.recovery.witnesses.contains(&node.instance)) {
            return None;
        }
        let floor = |shard: u32| Some((shard, self.candidates(shard as usize)?.first()?.1.whole_end));
        Some(Recovery { floors: (0..shards).map(floor).collect::<Option<_>>()?, ..Recovery::default() })
    }

    fn need(&self, shard: u32) -> Need<'a> {
        let own = self.own.shards.get(shard as usize).and_then(Option::as_ref);
        let own = own.filter(|own| own.known_term >= self.term);
        let Some((own, candidates)) = own.zip(self.candidates(shard as usize)) else { return Need::Time };
        let is_unheard = candidates.is_empty();
        let rank = |held: &ShardHistory| {
            let continues = fork(own, held).is_none();
            // Where the epochs are not known, only the length tells.
            let term = whole(held).or(whole(own).filter(|_| continues)).map(|history| history.term());
            (term.unwrap_or_default(), continues, held.whole_end)
        };
        let best = candidates.into_iter().max_by_key(|(_, held)| rank(held));
        let is_required = self.recovery.required.is_some();
        if let Some((cluster, best)) = best.filter(|(_, best)| is_required || rank(best) > rank(own)) {
            if let Some(fork) = fork(own, best) {
                return Need::Cut(fork);
            }
            if own.durable_end < best.whole_end && own.whole_end < best.whole_end {
                // The donor would be refused for lacking an epoch of a tail that lies beyond a hole.
                let lacks_epoch = own.history().zip(best.history()).is_some_and(|(own, best)| {
                    best.end < own.end && own.held().last() != best.epochs.before(own.end).last()
                });
                return if lacks_epoch { Need::Cut(durable_mark(own)) } else { Need::Donor(cluster, best) };
            }
        }
        let lacks_records = self
            .recovery
            .floors
            .get(&shard)
            .is_some_and(|floor| own.durable_end < *floor || (*floor == Offset(0) && is_unheard));
        let may_have_lost = !self.recovery.is_forced && (lacks_records || own.durable_end < own.acknowledged);
        if own.durable_end < own.whole_end || may_have_lost { Need::Time } else { Need::Nothing(own) }
    }
}

/// The sequence is only a name for what is set aside, unless the files end with a whole record.
fn durable_mark(own: &ShardHistory) -> Mark {
    Mark { offset: own.durable_end, ..own.latest }
}

/// One step of a recovery. `others` are the clusters that have answered, and were asked before `own` was looked at.
/// While it `is_patient`, it waits for those that have yet to open a shard or to hear of the term.
///
/// It returns the definition with new donors, with a cut, or with the recovery ended. `None` means to wait.
pub fn gather(
    stream: &Definition,
    own: &StreamHistory,
    others: &BTreeMap<Name, StreamHistory>,
    is_patient: bool,
    now_ms: u64,
) -> Option<Definition> {
    let recovery = stream.local.recovery.as_ref().filter(|_| own.incarnation == stream.local.incarnation)?;
    let gathering = Gathering { recovery, term: stream.term(), own, others, is_patient };
    if let Some(widened) = gathering.widened(stream.shards) {
        let mut stream = stream.clone();
        stream.local.recovery = Some(widened);
        return Some(stream);
    }
    let mut next = recovery.clone();
    let (mut cuts, mut gathered) = (Vec::new(), Vec::new());
    for shard in 0..stream.shards {
        match gathering.need(shard) {
            Need::Nothing(own) => gathered.push((shard, own)),
            Need::Time => {}
            Need::Donor(cluster, held) => set_donor(&mut next, shard, cluster, &others[cluster], held),
            Need::Cut(from) => cuts.push((shard, from)),
        }
    }
    if !cuts.is_empty() {
        return Some(rebuild(stream, cuts, now_ms));
    }
    let mut stream = stream.clone();
    if gathered.len() == stream.shards as usize {
        finish(&mut stream, &gathered, now_ms);
        return Some(stream);
    }
    (next != *recovery).then(|| {
        stream.local.recovery = Some(next);
        stream
    })
}

fn set_donor(
    recovery: &mut Recovery,
    shard: u32,
    cluster: &Name,
    history: &StreamHistory,
    held: &ShardHistory,
) {
    let Some(node) = history.nodes.get(held.owner.node) else { return };
    let Some(&address) = node.loops.get(held.owner.loop_index) else { return };
    let sender = Sender::from(node);
    let sender = recovery.senders.iter().position(|known| *known == sender).unwrap_or_else(|| {
        recovery.senders.push(sender);
        recovery.senders.len() - 1
    });
    recovery.donors.insert(shard, Donor { cluster: cluster.clone(), sender, address });
}

/// The shards' first owners as a source must find all that was gathered, and nothing that a crash left beyond it.
fn finish(stream: &mut Definition, gathered: &[(u32, &ShardHistory)], now_ms: u64) {
    let incarnation = drop_cache(stream, now_ms);
    let cut = |own: &ShardHistory| {
        // A copy that has skipped a gap and has got nothing after it has no file to go on from.
        if own.durable_end <= own.start.offset {
            return Cut { incarnation, aside_from: Some(Mark::default()), floor: Some(Offset(0)) };
        }
        let floor = if own.latest.offset <= own.durable_end { own.latest.offset } else { own.start.offset };
        Cut { incarnation, aside_from: Some(durable_mark(own)), floor: Some(floor) }
    };
    stream.local.cuts = gathered.iter().map(|(shard, own)| (*shard, cut(own))).collect();
    stream.local.recovery = None;
}

/// The loop that each shard of a recovering source is copied from. `None` unless it is recovering.
pub fn donor_feeds(stream: &Definition) -> Option<Vec<Option<Remote>>> {
    let recovery = stream.local.recovery.as_ref()?;
    let remote = |shard| {
        let donor: &Donor = recovery.donors.get(&shard)?;
        Some(Remote {
            address: donor.address,
            certificate: recovery.senders.get(donor.sender)?.certificate[..].into(),
            cluster: Some(donor.cluster.clone()),
        })
    };
    Some((0..stream.shards).map(remote).collect())
}
