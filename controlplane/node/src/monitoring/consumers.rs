//! The positions that named consumers report, and their lag. They are kept in memory only.

use super::streams::StreamMonitor;
use crate::lock::lock;
use anyhow::{Result, ensure};
use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};
use tailcast_api::{ConsumerStatus, Definition, Position, StreamStatus};
use tailcast_proto::{Name, StreamId};

/// A consumer that has died shows a growing lag for this long.
const KEPT_FOR: Duration = Duration::from_secs(900);
/// Pairs of a name and a shard.
const MAX_POSITIONS: usize = 250_000;
const SWEEP_EVERY: Duration = Duration::from_secs(10);

#[derive(Default)]
struct Positions {
    positions: BTreeMap<(StreamId, Name, u32), (Position, Instant)>,
    swept_at: Option<Instant>,
}

impl Positions {
    fn sweep(&mut self) {
        if self.swept_at.is_none_or(|at| at.elapsed() > SWEEP_EVERY) {
            self.swept_at = Some(Instant::now());
            self.positions.retain(|_, (_, at)| at.elapsed() < KEPT_FOR);
        }
    }

    fn note(&mut self, stream: &Definition, name: &Name, positions: &[Position]) -> Result<()> {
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

    fn lags(&mut self, streams: &[StreamStatus]) -> Vec<ConsumerStatus> {
        let streams: BTreeMap<_, _> = streams.iter().map(|stream| (stream.definition.id, stream)).collect();
        let mut lags = BTreeMap::new();
        self.sweep();
        for ((id, name, shard), (position, at)) in &self.positions {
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

pub struct Consumers {
    streams: Arc<StreamMonitor>,
    positions: Mutex<Positions>,
}

impl Consumers {
    pub fn new(streams: Arc<StreamMonitor>) -> Self {
        Self { streams, positions: Mutex::default() }
    }

    pub fn note(&self, stream: &Definition, name: &Name, positions: &[Position]) -> Result<()> {
        lock(&self.positions).note(stream, name, positions)
    }

    pub async fn list(&self) -> Vec<ConsumerStatus> {
        if lock(&self.positions).positions.is_empty() {
            return Vec::new();
        }
        let streams = self.streams.in_cluster().await;
        lock(&self.positions).lags(&streams)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::{name, stream};

    #[test]
    fn the_last_position_in_a_shard_counts_and_an_unknown_shard_is_refused() {
        let definition = stream(1, "a");
        let mut positions = Positions::default();
        let mut note = |shard, offset| {
            positions.note(&definition, &name("c"), &[Position { shard, sequence: 0, offset }])
        };
        assert!(note(0, 10).is_ok() && note(0, 30).is_ok() && note(1, 5).is_err());
        let status = StreamStatus {
            definition,
            cache_quota_bytes: 0,
            shard_status: Vec::new(),
            health: None,
            set_aside: Vec::new(),
            problem: None,
        };
        assert_eq!(positions.lags(&[status])[0].position_bytes, 30);
    }
}
