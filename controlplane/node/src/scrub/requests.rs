//! Takes a consumer's word that it has met damage, and passes it to the shard's owner.

use super::{
    pace::Pace,
    shards::{OwnShards, Owner},
    suspects::Suspects,
};
use crate::lock::lock;
use std::{
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};
use tailcast_api::{AdminClient, Definition, Error};
use tailcast_proto::{Offset, ShardId, ShardKey};

/// So many different places are taken in this time. A place that is named again within it is passed over, which also
/// ends a request that two nodes would pass to each other.
const MAX_RECENT: usize = 32;
const RECENT: Duration = Duration::from_secs(1);

/// Each with the reason.
pub enum Declined {
    ForNow(String),
    ForGood(String),
}

pub struct RepairRequests {
    shards: Arc<OwnShards>,
    pace: Arc<Pace>,
    suspects: Arc<Suspects>,
    admin: AdminClient,
    recent: Mutex<Vec<(ShardKey, Offset, Instant)>>,
}

fn busy() -> Declined {
    Declined::ForNow("the node has too many requests for repairs; try again in a second".into())
}

impl RepairRequests {
    pub(super) fn new(
        shards: Arc<OwnShards>,
        pace: Arc<Pace>,
        suspects: Arc<Suspects>,
        admin: AdminClient,
    ) -> Self {
        Self { shards, pace, suspects, admin, recent: Mutex::default() }
    }

    /// It returns before the file is checked.
    pub async fn take(&self, stream: &Definition, shard: u32, offset: u64) -> Result<(), Declined> {
        let name = &stream.name;
        if shard >= stream.shards {
            return Err(Declined::ForGood(format!(
                "stream {name} has no shard {shard}; use 0 to {}",
                stream.shards - 1
            )));
        }
        let key = ShardKey { stream: stream.id, shard: ShardId(shard) };
        let at = Offset(offset).min(Offset::MAX);
        match self.shards.owner(key) {
            Owner::Nobody => Err(Declined::ForNow(format!("no node owns shard {shard} of stream {name}; start one"))),
            Owner::ThisNode if !self.pace.is_on() => Err(Declined::ForGood(
                "the shard's owner repairs nothing by itself; set `disk.scrub_rate`, or run `tailcast repair`".into(),
            )),
            _ if !self.is_new(key, at)? => Ok(()),
            Owner::ThisNode => self.suspects.add(key, at).then_some(()).ok_or_else(busy),
            Owner::Other(server) => {
                self.admin.at(server).request_repair(stream, shard, offset).await.map_err(|error| match error {
                    Error::Unavailable(why) => Declined::ForNow(why),
                    other => Declined::ForGood(other.to_string()),
                })
            }
        }
    }

    fn is_new(&self, key: ShardKey, at: Offset) -> Result<bool, Declined> {
        let mut recent = lock(&self.recent);
        recent.retain(|(.., asked_at)| asked_at.elapsed() < RECENT);
        if recent.iter().any(|(other, offset, _)| (*other, *offset) == (key, at)) {
            return Ok(false);
        }
        if recent.len() >= MAX_RECENT {
            return Err(busy());
        }
        recent.push((key, at, Instant::now()));
        Ok(true)
    }
}
