//! What a node should do with each shard of a stream, what it does, and the actions that close the gap.

use crate::{
    owners::{Owners, Shards},
    takeover::Takeover,
    work::{StorageKind, Work},
};
use std::{
    sync::Arc,
    time::{Duration, Instant},
};
use tailcast_api::{Assignment, Operation, Owner, Part, ShardStatus};
use tailcast_engine::{Ownership, SharedCache, Upstream};
use tailcast_proto::{ShardKey, WeakOwnerEpoch};
use tailcast_quic::Remote;
use tailcast_store::{Lease, Recovered};

/// The least time between two takeovers of a stream's shards, which slows two nodes that each claim one.
const RETAKE_AFTER: Duration = Duration::from_secs(1);

/// What a node knows when it reconciles a stream.
pub struct Situation<'a> {
    pub owners: &'a Owners,
    pub storage: StorageKind,
    /// It must differ from the last one if the owners or the parent's feeds may have changed.
    pub generation: u64,
    /// Those of [`Holdings::leases`] that another node has taken.
    pub lost_leases: &'a [ShardKey],
    pub now: Instant,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    Release(ShardKey),
    /// Open the shard by a [`Takeover`], and give the loop what [`Holdings::record`] returns.
    Take(ShardKey, Work),
    /// Give the loops [`Holdings::upstreams`].
    SendUpstreams,
}

#[derive(Clone, Default)]
enum Held {
    #[default]
    Never,
    /// The work runs for as long as the loop keeps the owner epoch.
    Taken { work: Work, owner_epoch: WeakOwnerEpoch, lease: Option<Lease> },
}

#[derive(Clone, Default)]
struct Holding {
    wanted: Option<Work>,
    held: Held,
}

impl Holding {
    fn last_taken(&self) -> Option<Work> {
        match self.held {
            Held::Never => None,
            Held::Taken { work, .. } => Some(work),
        }
    }

    fn running(&self) -> Option<Work> {
        match &self.held {
            Held::Taken { work, owner_epoch, .. } if owner_epoch.is_current() => Some(*work),
            _ => None,
        }
    }

    /// A scheduled writer goes on until its successor poisons its lease, so that the shard is never without one.
    fn should_release(&self) -> bool {
        self.running()
            .is_some_and(|work| Some(work) != self.wanted && !matches!(work, Work::ScheduledCopy(_)))
    }

    fn to_take(&self) -> Option<Work> {
        self.wanted.filter(|wanted| match (*wanted, self.last_taken()) {
            // One that has lost its lease would only lose it again.
            (Work::ScheduledCopy(new), Some(Work::ScheduledCopy(old))) => new.epoch > old.epoch,
            _ => self.running().is_none() || self.should_release(),
        })
    }
}

pub struct Holdings {
    shards: Shards,
    holdings: Vec<Holding>,
    /// The generation that the wanted work was found for.
    planned_for: Option<u64>,
    take_at: Instant,
}

impl Holdings {
    pub fn new(shards: Shards, now: Instant) -> Self {
        Self {
            shards,
            holdings: vec![Holding::default(); shards.count as usize],
            planned_for: None,
            take_at: now,
        }
    }

    pub fn shards(&self) -> Shards {
        self.shards
    }

    fn iter(&self) -> impl Iterator<Item = (ShardKey, &Holding)> {
        self.shards.keys().zip(&self.holdings)
    }

    /// Call it when the stream's definition has changed.
    pub fn forget_plan(&mut self) {
        self.planned_for = None;
    }

    /// Returns what to do, in order. A takeover that fails, or work that a loop gives up, is asked for again later.
    pub fn reconcile(&mut self, situation: &Situation<'_>) -> Vec<Action> {
        let has_changed = self.planned_for.replace(situation.generation) != Some(situation.generation);
        if has_changed {
            self.want(situation.owners.wanted_work(self.shards, situation.storage), situation.now);
        }
        let released = self
            .iter()
            .filter(|(key, holding)| holding.should_release() || situation.lost_leases.contains(key));
        let mut actions: Vec<Action> = released.map(|(key, _)| Action::Release(key)).collect();
        let releases = actions.len();
        if situation.now >= self.take_at {
            actions
                .extend(self.iter().filter_map(|(key, holding)| Some(Action::Take(key, holding.to_take()?))));
        }
        let takes_any = actions.len() > releases;
        if takes_any {
            self.take_at = situation.now + RETAKE_AFTER;
        }
        if has_changed || takes_any {
            actions.push(Action::SendUpstreams);
        }
        actions
    }

    /// Work that is new does not wait for an earlier takeover.
    fn want(&mut self, wanted: Vec<Option<Work>>, now: Instant) {
        for (holding, wanted) in self.holdings.iter_mut().zip(wanted) {
            if std::mem::replace(&mut holding.wanted, wanted) != wanted {
                self.take_at = now;
            }
        }
    }

    /// Whether a takeover that was asked for earlier is still to be done.
    pub fn wants(&self, takeover: &Takeover) -> bool {
        self.holdings[takeover.key().shard.index()].wanted == Some(takeover.work())
    }

    /// Notes that the shard has been opened, and returns it for its loop.
    pub fn record(&mut self, takeover: &Takeover, recovered: Recovered) -> Box<Ownership> {
        let ownership = takeover.ownership(recovered);
        assert_eq!(ownership.key.stream, self.shards.stream, "a takeover is recorded with its own stream");
        self.holdings[ownership.key.shard.index()].held = Held::Taken {
            work: takeover.work(),
            owner_epoch: ownership.owner_epoch.downgrade(),
            lease: ownership.recovered.log.lease().cloned(),
        };
        Box::new(ownership)
    }

    /// The leases of the running shards. An idle shard does not notice by itself that it has lost one.
    pub fn leases(&self) -> impl Iterator<Item = (ShardKey, &Lease)> {
        self.iter().filter_map(|(key, holding)| match &holding.held {
            Held::Taken { lease: Some(lease), .. } if holding.running().is_some() => Some((key, lease)),
            _ => None,
        })
    }

    /// A tail relay follows the shard's owner, and a copy the loop that `feeds` names.
    pub fn upstreams(
        &self,
        owners: &Owners,
        feeds: &[Option<Remote>],
        version: u64,
        is_joining: bool,
    ) -> Arc<[Upstream]> {
        let view = owners.view();
        let upstream = |((key, holding), owner): ((ShardKey, &Holding), Option<Owner>)| {
            if holding.last_taken() != Some(Work::TailRelay) {
                let remote = feeds.get(key.shard.index()).cloned().flatten();
                return Upstream { remote, version, is_joining, alias: None };
            }
            let owner = owner.filter(|owner| Some(owner.node) != view.me());
            // It reads the owner's files, so both must mean the same directory.
            let incarnation = self.shards.incarnation;
            let alias = |owner: Owner| key.stream.alias(view.nodes()[owner.node].instance, incarnation);
            Upstream {
                remote: owner.map(|owner| view.remote(owner)),
                version,
                is_joining,
                alias: owner.filter(|_| incarnation > 0).map(alias),
            }
        };
        self.iter().zip(owners.writers(self.shards)).map(upstream).collect()
    }

    /// The scheduled writers that it has taken up, and that run or have ended.
    fn writers(&self, is_running: bool) -> impl Iterator<Item = (Operation, Assignment)> {
        self.iter().filter_map(move |(key, holding)| match holding.last_taken() {
            Some(Work::ScheduledCopy(given)) if holding.running().is_some() == is_running => {
                Some((Operation { stream: key.stream, shard: key.shard.0, child: None }, given))
            }
            _ => None,
        })
    }

    /// What the node tells a scheduler or a new owner about the stream.
    pub fn part(&self, owners: &Owners, cache: &SharedCache, owned: Vec<ShardStatus>) -> Part {
        let cache = &cache.reader;
        let shards = || self.shards.keys().map(|key| key.shard);
        let readers = owners.schedule().readers(self.shards.stream, owners.view().my_instance());
        let readers = readers.map(|(operation, given)| (operation.clone(), *given));
        Part {
            id: self.shards.stream,
            incarnation: self.shards.incarnation,
            owned,
            cached: shards().map(|shard| cache.head(shard).map(|head| head.cache_len.0)).collect(),
            running: self.writers(true).chain(readers).collect(),
            lost: self.writers(false).collect(),
            epoch: shards().map(|shard| cache.lease(shard).greatest().epoch).max().unwrap_or(0),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::{COPY, KEY, SOURCE, node, owners};
    use tailcast_proto::{Mark, placement::Role};
    use tailcast_store::Log;

    const TAKE_SOURCE: [Action; 2] = [Action::Take(KEY, Work::Source), Action::SendUpstreams];

    fn situation(owners: &Owners, generation: u64, now: Instant) -> Situation<'_> {
        Situation { owners, storage: StorageKind::Shared, generation, lost_leases: &[], now }
    }

    /// The work runs until the result is dropped.
    fn take(holdings: &mut Holdings, work: Work) -> Box<Ownership> {
        let log = Log::of_another("shard".into());
        let recovered =
            Recovered { log, latest: Mark::default(), tail: Vec::new(), producers: Default::default() };
        holdings.record(&Takeover::new(KEY, 0, work, 0, &[]), recovered)
    }

    fn with_ingest_on(instance: u64) -> Owners {
        owners(vec![node(instance, &[Role::Ingest])], 1, Vec::new())
    }

    #[test]
    fn a_shard_is_taken_once_and_released_when_the_view_gives_it_to_another() {
        let now = Instant::now();
        let mut holdings = Holdings::new(SOURCE, now);
        assert_eq!(holdings.reconcile(&situation(&with_ingest_on(1), 1, now)), TAKE_SOURCE);
        let _running = take(&mut holdings, Work::Source);
        assert_eq!(holdings.reconcile(&situation(&with_ingest_on(1), 1, now + 5 * RETAKE_AFTER)), []);
        let moved = holdings.reconcile(&situation(&with_ingest_on(2), 2, now));
        assert_eq!(moved, [Action::Release(KEY), Action::SendUpstreams]);
    }

    #[test]
    fn a_shard_whose_lease_is_lost_is_released_and_retaken_only_after_a_wait() {
        let now = Instant::now();
        let owners = with_ingest_on(1);
        let mut holdings = Holdings::new(SOURCE, now);
        holdings.reconcile(&situation(&owners, 1, now));
        let running = take(&mut holdings, Work::Source);
        let fenced = Situation { lost_leases: &[KEY], ..situation(&owners, 1, now) };
        assert_eq!(holdings.reconcile(&fenced), [Action::Release(KEY)]);
        drop(running);
        assert_eq!(holdings.reconcile(&situation(&owners, 1, now + RETAKE_AFTER / 2)), []);
        assert_eq!(holdings.reconcile(&situation(&owners, 1, now + RETAKE_AFTER)), TAKE_SOURCE);
    }

    #[test]
    fn a_scheduled_writer_runs_until_it_is_fenced_and_returns_only_with_a_higher_epoch() {
        let now = Instant::now();
        let scheduled = |node_instance, epoch| {
            let writer = Operation { stream: KEY.stream, shard: 0, child: None };
            let nodes = vec![node(1, &[Role::Writer]), node(2, &[Role::Writer])];
            owners(nodes, 1, vec![(writer, Assignment { node: node_instance, epoch })])
        };
        let copy = |epoch| Work::ScheduledCopy(Assignment { node: 1, epoch });
        let mut holdings = Holdings::new(COPY, now);
        let running = take(&mut holdings, copy(1));
        assert_eq!(holdings.reconcile(&situation(&scheduled(2, 2), 1, now)), [Action::SendUpstreams]);
        drop(running);
        assert_eq!(holdings.writers(false).count(), 1);
        assert_eq!(holdings.reconcile(&situation(&scheduled(1, 1), 2, now)), [Action::SendUpstreams]);
        assert_eq!(holdings.reconcile(&situation(&scheduled(1, 3), 3, now))[0], Action::Take(KEY, copy(3)));
    }

    #[test]
    fn a_tail_relay_follows_the_owner_in_its_own_cluster() {
        let owners = with_ingest_on(2);
        let mut holdings = Holdings::new(SOURCE, Instant::now());
        assert_eq!(holdings.upstreams(&owners, &[], 1, false)[0].remote, None);
        let _running = take(&mut holdings, Work::TailRelay);
        let remote = holdings.upstreams(&owners, &[], 1, false)[0].remote.clone();
        assert_eq!(remote.unwrap().address, owners.view().nodes()[0].loops[0]);
    }
}
