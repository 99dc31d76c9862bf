//! Takes the shards that the view and the schedule give this node, lets go of the others, and says where copies
//! come from.

use super::{Node, State, served::policy};
use anyhow::{Result, ensure};
use futures_util::{StreamExt, stream};
use std::{
    sync::Arc,
    time::{Duration, Instant},
};
use tailcast_api::{Definition, Operation, Owner};
use tailcast_engine::{Command, Ownership, Task, Upstream};
use tailcast_proto::{Mark, Offset, ShardId, ShardKey, lease::Claimant, placement::loop_of};
use tailcast_quic::Remote;
use tailcast_schedule::Work;
use tailcast_store::{Log, Origin, Recovered, recover};
use tokio::task::spawn_blocking;

/// The least time between two takings of a stream's shards, which slows two nodes that each claim one.
const RETAKE_AFTER: Duration = Duration::from_secs(1);
/// The most that a new owner puts back into the cache, of what its predecessor had not.
const MAX_WARM_BYTES: usize = 32 << 20;
const PARALLEL_RECOVERIES: usize = 8;

struct Moves {
    release: Vec<ShardId>,
    take: Vec<(ShardId, Work)>,
    is_rearranged: bool,
}

impl Node {
    /// Returns whether it took any shard. The caller holds `changing`.
    pub async fn settle_shards(&self, stream: &Definition) -> Result<bool> {
        let Some(Moves { release, take, is_rearranged }) = self.moves(stream) else { return Ok(false) };
        for shard in release {
            self.release(ShardKey { stream: stream.id, shard }).await;
        }
        let mut results = Vec::new();
        if !take.is_empty() {
            let cached = self.cached_lengths(stream).await;
            let takings =
                stream::iter(take).map(|(shard, work)| self.take(stream, shard, work, cached[shard.index()]));
            results = takings.buffer_unordered(PARALLEL_RECOVERIES).collect().await;
            self.loops.ask_all(|_, reply| Command::Flush(reply)).await?;
        }
        let has_taken = !results.is_empty();
        if is_rearranged || has_taken {
            let shards = self.upstreams(stream);
            self.loops.send_all(|| Command::Upstream { stream: stream.id, shards: shards.clone() }).await;
        }
        results.into_iter().collect::<Result<()>>().map(|()| has_taken)
    }

    fn moves(&self, stream: &Definition) -> Option<Moves> {
        let (state, now) = (&mut *self.state(), Instant::now());
        let follows = Some((state.arrangement, stream.version));
        let is_rearranged =
            state.served.get(&stream.id).filter(|_| state.has_joined)?.holdings.follows != follows;
        let wanted = if is_rearranged { self.wanted_work(state, stream) } else { Vec::new() };
        let holdings = &mut state.served.get_mut(&stream.id)?.holdings;
        holdings.follows = follows;
        for (holding, wanted) in holdings.shards.iter_mut().zip(wanted) {
            if std::mem::replace(&mut holding.wanted, wanted) != wanted {
                holdings.take_at = now;
            }
        }
        let take = holdings
            .iter()
            .filter(|_| now >= holdings.take_at)
            .filter_map(|(shard, holding)| Some((shard, holding.to_take()?)));
        let release = holdings.iter().filter(|(_, holding)| holding.should_release()).map(|(shard, _)| shard);
        let moves = Moves { release: release.collect(), take: take.collect(), is_rearranged };
        if !moves.take.is_empty() {
            holdings.take_at = now + RETAKE_AFTER;
        }
        Some(moves)
    }

    fn wanted_work(&self, state: &State, stream: &Definition) -> Vec<Option<Work>> {
        let me = self.access.instance;
        let own = |(shard, owner): (u32, Option<Owner>)| match stream.source == self.config.cluster {
            true => owner.filter(|owner| Some(owner.node) == state.view.me).map(|_| Work::Source),
            false if !self.storage.is_shared => Some(Work::Copy(None)),
            false => {
                let given = state.schedule.get(&Operation { stream: stream.id, shard, child: None });
                given.filter(|given| given.node == me).map(|given| Work::Copy(Some(given)))
            }
        };
        let mut wanted: Vec<Option<Work>> = (0..).zip(self.owners(state, stream)).map(own).collect();
        for (operation, _) in state.schedule.readers(stream.id, me) {
            wanted.get_mut(operation.shard as usize).map(|work| work.get_or_insert(Work::Mirror));
        }
        wanted
    }

    /// A mirror follows the shard's owner, and a copy its parent.
    fn upstreams(&self, stream: &Definition) -> Arc<[Upstream]> {
        let (state, here) = (self.state(), &self.config.cluster);
        let parent = stream.tree.parents.get(here).and_then(|parent| state.neighbours.get(parent));
        let (feeds, owners) =
            (parent.map(|parent| parent.feeds(stream.id)).unwrap_or_default(), self.owners(&state, stream));
        let holdings = state.served.get(&stream.id).into_iter().flat_map(|served| served.holdings.iter());
        let upstreams = holdings.map(|(shard, holding)| {
            let remote = match holding.taken {
                Some(Work::Mirror) => {
                    owners[shard.index()].filter(|owner| Some(owner.node) != state.view.me).map(|owner| {
                        let node = &state.view.nodes[owner.node];
                        Remote {
                            address: node.loops[owner.loop_index],
                            certificate: node.certificate[..].into(),
                        }
                    })
                }
                _ => feeds.get(shard.index()).cloned().flatten(),
            };
            Upstream { remote, version: stream.version, is_joining: stream.tree.joining.contains_key(here) }
        });
        upstreams.collect()
    }

    async fn release(&self, key: ShardKey) {
        self.loops.send(loop_of(key, self.loops.count()), Command::Release(key)).await;
    }

    async fn take(
        &self,
        stream: &Definition,
        shard: ShardId,
        work: Work,
        cached: Option<Offset>,
    ) -> Result<()> {
        let (key, nonce) = (ShardKey { stream: stream.id, shard }, getrandom::u64()?);
        let (path, is_shared) =
            (self.storage.stream(stream).join(shard.0.to_string()), self.storage.is_shared);
        let holder = format!("{}-{nonce:x}", self.config.node);
        let recovering = move || {
            ensure!(path.is_dir(), "{} is missing; restore it, or delete the stream", path.display());
            let origin = match work {
                Work::Source if is_shared => Origin::Leased(&holder),
                Work::Source => Origin::Source,
                Work::Copy(_) => Origin::Copy,
                Work::Mirror => {
                    let (tail, producers) = Default::default();
                    return Ok(Recovered {
                        log: Log::of_another(path),
                        latest: Mark::default(),
                        tail,
                        producers,
                    });
                }
            };
            Ok(recover(&path, key, origin, cached.unwrap_or(Offset::MAX), MAX_WARM_BYTES)?)
        };
        let (recovered, tenure) = (spawn_blocking(recovering).await??, Arc::new(()));
        if let Some(served) = self.state().served.get_mut(&stream.id) {
            let holding = &mut served.holdings.shards[shard.index()];
            holding.taken = Some(work);
            (holding.tenure, holding.lease) = (Arc::downgrade(&tenure), recovered.log.lease().cloned());
        }
        let task = match work {
            Work::Source => Task::Source(policy(stream).rollover),
            Work::Copy(given) => {
                Task::Copy(given.map(|given| Claimant { epoch: given.epoch, writer: given.node, nonce }))
            }
            Work::Mirror => Task::Mirror,
        };
        let ownership = Ownership { key, recovered, published: cached.unwrap_or(Offset::MAX), task, tenure };
        self.loops.send(loop_of(key, self.loops.count()), Command::Own(Box::new(ownership))).await;
        Ok(())
    }

    /// How far the cluster's cache has each shard, by the heads of the nodes that answer.
    async fn cached_lengths(&self, stream: &Definition) -> Vec<Option<Offset>> {
        let mut lengths = vec![None; stream.shards as usize];
        for part in self.all_parts().await.iter().filter(|part| part.id == stream.id) {
            lengths
                .iter_mut()
                .zip(&part.cached)
                .for_each(|(length, cached)| *length = cached.map(Offset).max(*length));
        }
        lengths
    }

    /// Lets go of idle shards whose lease another node has taken. A busy one finds out with its next append.
    pub async fn check_leases(&self) {
        let mut leases = Vec::new();
        for (stream, served) in &self.state().served {
            let held = served.holdings.iter().filter(|(_, holding)| holding.running().is_some());
            leases.extend(held.filter_map(|(shard, holding)| {
                Some((ShardKey { stream: *stream, shard }, holding.lease.clone()?))
            }));
        }
        let lost = spawn_blocking(move || {
            leases.into_iter().filter(|(_, lease)| !lease.is_held()).collect::<Vec<_>>()
        });
        for (key, _) in lost.await.unwrap_or_default() {
            self.release(key).await;
        }
    }
}
