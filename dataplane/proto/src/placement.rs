//! Which nodes of a cluster hold a chunk or a head, and which one owns a shard: rendezvous hashing.
//!
//! Every node and client works this out alike from the list of members, so the hashes here are part of the protocol.
//! Nothing migrates when the list changes. A node that is joining or leaving says so for one chunk lifetime, which is
//! all that a reader needs to name every node that an earlier placement may have chosen.

use crate::{Name, ShardKey, datagram::PAGE_SHARDS};
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

/// A node's part in the cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Duty {
    /// Takes writes, and may lack older chunks.
    Joining,
    Active,
    /// Takes no writes, and still serves what it has.
    Leaving,
    Standby,
}

impl Duty {
    pub fn takes_writes(self) -> bool {
        matches!(self, Self::Joining | Self::Active)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Role {
    /// Owns shards of the cluster's own streams.
    Ingest,
    /// Owns shards that are copied in.
    Writer,
    /// Sends shards to other clusters.
    Reader,
    /// May hand out the cluster's reader and writer operations.
    Scheduler,
    DataCache,
    MetadataCache,
    /// From a later version.
    #[serde(other)]
    Unknown,
}

/// How many nodes hold each item.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Replicas {
    pub data: usize,
    pub metadata: usize,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Member {
    /// Follows the name, so that a restarted node has its old place.
    pub id: u64,
    /// Differs for each run.
    pub instance: u64,
    pub duty: Duty,
    pub roles: Vec<Role>,
}

impl Member {
    pub fn id_of(name: &Name) -> u64 {
        name.as_str().bytes().fold(0, |hash, byte| mix(hash ^ u64::from(byte)))
    }
}

/// Something that is placed.
#[derive(Clone, Copy, Debug)]
pub struct Item {
    hash: u64,
    role: Role,
}

impl Item {
    pub fn chunk(key: ShardKey, chunk: u64) -> Self {
        Self::new(key, key.shard.0, chunk, Role::DataCache)
    }

    /// The heads of a page lie together, so that one request reads them all.
    pub fn head(key: ShardKey) -> Self {
        Self::new(key, key.shard.0 / PAGE_SHARDS, u64::MAX, Role::MetadataCache)
    }

    fn new(key: ShardKey, shard: u32, number: u64, role: Role) -> Self {
        Self { hash: mix(mix(key.stream.0 as u64 ^ u64::from(shard)) ^ number), role }
    }
}

/// The SplitMix64 step.
fn mix(x: u64) -> u64 {
    let x = x.wrapping_add(0x9e37_79b9_7f4a_7c15);
    let x = (x ^ (x >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let x = (x ^ (x >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    x ^ (x >> 31)
}

/// Indexes of members, best first.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Holders {
    /// Where the item is written now.
    pub replicas: SmallVec<[usize; 4]>,
    /// Where else it may have been written within the last chunk lifetime.
    pub earlier: SmallVec<[usize; 4]>,
}

impl Holders {
    /// Copies that make a write count: a majority of the replicas.
    pub fn quorum(&self) -> usize {
        (self.replicas.len() / 2 + 1).min(self.replicas.len())
    }

    pub fn all(&self) -> impl Iterator<Item = usize> {
        self.replicas.iter().chain(&self.earlier).copied()
    }
}

/// One view of a cluster.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Placement {
    pub members: Vec<Member>,
    pub replicas: Replicas,
}

impl Placement {
    /// Equal for two views that look for chunks and heads in the same places. Heads carry their writer's.
    pub fn digest(&self) -> u64 {
        let caching = self.members.iter().filter(|member| member.duty != Duty::Standby);
        caching.fold(0, |sum, member| {
            sum.wrapping_add(mix(member.instance ^ u64::from(member.duty.takes_writes())))
        })
    }

    fn ranked(&self, item: Item) -> impl Iterator<Item = usize> + use<> {
        let members = self.members.iter().enumerate().filter(|(_, member)| member.roles.contains(&item.role));
        let mut ranked: SmallVec<[_; 16]> =
            members.map(|(at, member)| (std::cmp::Reverse(mix(item.hash ^ member.id)), at)).collect();
        ranked.sort_unstable();
        ranked.into_iter().map(|(_, at)| at)
    }

    pub fn holders(&self, item: Item) -> Holders {
        let wanted = if item.role == Role::DataCache { self.replicas.data } else { self.replicas.metadata };
        let mut holders = Holders::default();
        let mut active = 0;
        // Every recent placement had the active nodes, so none of them reached past `wanted` of those.
        for at in self.ranked(item) {
            match self.members[at].duty {
                _ if active == wanted => break,
                Duty::Standby => continue,
                duty if duty.takes_writes() && holders.replicas.len() < wanted => holders.replicas.push(at),
                _ => holders.earlier.push(at),
            }
            active += usize::from(self.members[at].duty == Duty::Active);
        }
        holders
    }

    /// The member with `role` that should write the shard.
    pub fn owner(&self, key: ShardKey, role: Role) -> Option<usize> {
        self.ranked(Item::new(key, key.shard.0, u64::MAX - 1, role)).next()
    }
}

/// The shard of the records with a key: its CRC-32C, modulo the number of shards.
pub fn shard_of(key: &[u8], shards: u32) -> u32 {
    crate::checksum::of(key) % shards.max(1)
}

/// The loop that writes a shard's files and chunks on a node with `loops` of them. Streams begin at different loops,
/// so that those of one shard spread too.
pub fn loop_of(key: ShardKey, loops: usize) -> usize {
    (key.stream.0 as u32 as usize + key.shard.index()) % loops
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{ShardId, StreamId};
    use Duty::*;

    const KEY: ShardKey = ShardKey { stream: StreamId(99), shard: ShardId(0) };

    fn cluster(duties: &[Duty]) -> Placement {
        let member = |(at, duty): (usize, &Duty)| Member {
            id: Member::id_of(&format!("a{at}").parse().unwrap()),
            instance: 2 * at as u64,
            duty: *duty,
            roles: vec![Role::DataCache, Role::MetadataCache],
        };
        Placement {
            members: duties.iter().enumerate().map(member).collect(),
            replicas: Replicas { data: 3, metadata: 5 },
        }
    }

    #[test]
    fn the_chunks_of_one_shard_spread_evenly() {
        let placement = cluster(&[Active; 6]);
        let mut held = [0usize; 6];
        for holders in (0..20_000).map(|chunk| placement.holders(Item::chunk(KEY, chunk))) {
            assert_eq!((holders.replicas.len(), holders.earlier.len(), holders.quorum()), (3, 0, 2));
            holders.all().for_each(|member| held[member] += 1);
        }
        assert!(held.iter().all(|count| count.abs_diff(10_000) < 300), "{held:?}");
        assert_eq!(placement.holders(Item::head(KEY)).replicas.len(), 5);
    }

    #[test]
    fn readers_find_every_replica_of_every_recent_placement() {
        let history = [
            cluster(&[Active, Active, Active, Active, Standby, Standby, Standby]),
            cluster(&[Active, Active, Active, Active, Joining, Joining, Joining]),
            cluster(&[Active, Active, Leaving, Active, Joining, Leaving, Joining]),
        ];
        assert_ne!(history[1].digest(), history[2].digest());
        for item in (0..2000).map(|chunk| Item::chunk(KEY, chunk)) {
            let found: Vec<usize> = history[2].holders(item).all().collect();
            assert!(
                history
                    .iter()
                    .flat_map(|then| then.holders(item).replicas)
                    .all(|member| found.contains(&member))
            );
        }
    }
}
