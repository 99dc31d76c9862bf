//! Ends a fetcher when its cluster has gone stale and another is current, or when the home cluster is current again.
//!
//! While the heartbeats advance nobody is asked anything, so healthy consumers cost the control plane next to nothing.

use super::{fallbacks::Fallbacks, fetcher::Fetcher, view::View};
use std::{
    sync::{Arc, Weak},
    time::{Duration, Instant},
};
use tailcast_proto::ShardId;

const PERIOD: Duration = Duration::from_secs(1);
const REFRESH_EVERY: u32 = 30;
/// Periods in a row for which the home cluster must be current.
const RETURN_AFTER: u32 = 3;

pub(super) async fn watch(fetcher: Weak<Fetcher>, view: Arc<View>, fallbacks: Arc<Fallbacks>) {
    let mut heartbeats = vec![(None, Instant::now()); view.access.stream.shards as usize];
    let mut current_for = 0;
    for round in 1u32.. {
        tokio::time::sleep(PERIOD.mul_f64(0.9 + fastrand::f64() / 5.0)).await;
        let Some(fetcher) = fetcher.upgrade() else { return };
        for (shard, (heartbeat, since)) in (0..).map(ShardId).zip(&mut heartbeats) {
            let now = fetcher.head(shard).filter(|_| fetcher.is_following(shard)).map(|head| head.heartbeat);
            if now.is_none() || std::mem::replace(heartbeat, now) != now {
                *since = Instant::now();
            }
        }
        drop(fetcher);
        let is_stale = heartbeats.iter().any(|(_, since)| since.elapsed() >= fallbacks.after)
            && fallbacks
                .health(&view.cluster)
                .await
                .staleness_ms
                .is_none_or(|ms| Duration::from_millis(ms) >= fallbacks.after);
        let better = if is_stale {
            fallbacks.nearest(view.cluster.is_fallback).await
        } else if view.cluster.is_fallback {
            let term = view.access.stream.term();
            current_for = if fallbacks.is_home_current(term).await { current_for + 1 } else { 0 };
            (current_for >= RETURN_AFTER).then(|| fallbacks.home.clone())
        } else {
            if round % REFRESH_EVERY == 0 {
                fallbacks.refresh().await;
            }
            None
        };
        if better.is_some() {
            return view.supersede(better);
        }
    }
}
