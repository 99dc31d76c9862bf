//! The positions that named consumers report, and their lag. They are kept in memory only.

use super::Node;
use anyhow::{Result, ensure};
use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};
use tailcast_api::{ConsumerStatus, Definition, Position};
use tailcast_proto::{Name, StreamId};

/// A consumer that has died shows a growing lag for this long.
const KEPT_FOR: Duration = Duration::from_secs(900);
/// Pairs of a name and a shard.
const MAX_POSITIONS: usize = 250_000;
const SWEEP_EVERY: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct Consumers {
    positions: BTreeMap<(StreamId, Name, u32), (Position, Instant)>,
    swept_at: Option<Instant>,
}

impl Consumers {
    fn sweep(&mut self) {
        if self.swept_at.is_none_or(|at| at.elapsed() > SWEEP_EVERY) {
            self.swept_at = Some(Instant::now());
            self.positions.retain(|_, (_, at)| at.elapsed() < KEPT_FOR);
        }
    }

    pub fn note(&mut self, stream: &Definition, name: &Name, positions: &[Position]) -> Result<()> {
        self.sweep();
        for position in positions {
            ensure!(position.shard < stream.shards, "stream {} has no shard {}", stream.name, position.shard);
            let key = (stream.id, name.clone(), position.shard);
            ensure!(
                self.positions.len() < MAX_POSITIONS || self.positions.contains_key(&key),
                "the node knows {MAX_POSITIONS} positions of consumers already; give fewer of them names"
            );
            self.positions.insert(key, (*position, Instant::now()));
        }
        Ok(())
    }
}

impl Node {
    pub async fn consumers(&self) -> Vec<ConsumerStatus> {
        if self.state().consumers.positions.is_empty() {
            return Vec::new();
        }
        let (streams, mut lags) = (self.all_streams().await, BTreeMap::new());
        let streams: BTreeMap<_, _> = streams.iter().map(|stream| (stream.definition.id, stream)).collect();
        let consumers = &mut self.state().consumers;
        consumers.sweep();
        for ((id, name, shard), (position, at)) in &consumers.positions {
            let Some(stream) = streams.get(id).filter(|stream| !stream.definition.is_companion) else {
                continue;
            };
            let lag = lags.entry((&stream.definition.name, name)).or_insert_with(|| ConsumerStatus {
                stream: stream.definition.name.clone(),
                name: name.clone(),
                lag_records: 0,
                lag_bytes: 0,
                position_bytes: 0,
                silence_ms: 0,
            });
            lag.position_bytes = lag.position_bytes.saturating_add(position.offset);
            lag.silence_ms = lag.silence_ms.max(at.elapsed().as_millis() as u64);
            if let Ok(at) = stream.shard_status.binary_search_by_key(shard, |head| head.shard) {
                lag.lag_records += stream.shard_status[at].records.saturating_sub(position.sequence);
                lag.lag_bytes += stream.shard_status[at].bytes.saturating_sub(position.offset);
            }
        }
        lags.into_values().collect()
    }
}
