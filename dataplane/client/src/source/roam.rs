//! Ends a source when its cluster has gone stale and another is current, or when the home cluster is well again.
//!
//! While the heads beat nobody is asked anything, so healthy consumers cost the control plane next to nothing.

use super::{Source, view::View};
use crate::failover::Refuge;
use std::{
    sync::{Arc, Weak},
    time::{Duration, Instant},
};
use tailcast_proto::ShardId;

const PERIOD: Duration = Duration::from_secs(1);
const REFRESH_EVERY: u32 = 30;
/// Periods in a row for which the home cluster must be current.
const RETURN_AFTER: u32 = 3;

pub(super) async fn watch(source: Weak<Source>, view: Arc<View>, refuge: Arc<Refuge>) {
    let (mut beats, mut well_for) = (vec![(None, Instant::now()); view.access.stream.shards as usize], 0);
    for round in 1u32.. {
        tokio::time::sleep(PERIOD.mul_f64(0.9 + fastrand::f64() / 5.0)).await;
        let Some(source) = source.upgrade() else { return };
        for (shard, (beat, since)) in (0..).map(ShardId).zip(&mut beats) {
            let now = source.head(shard).filter(|_| source.is_following(shard)).map(|head| head.beat);
            if now.is_none() || std::mem::replace(beat, now) != now {
                *since = Instant::now();
            }
        }
        drop(source);
        let is_stale = beats.iter().any(|(_, since)| since.elapsed() >= refuge.after)
            && refuge
                .health(&view.client)
                .await
                .staleness_ms
                .is_none_or(|ms| Duration::from_millis(ms) >= refuge.after);
        let better = if is_stale {
            refuge.nearest(view.client.is_away).await
        } else if view.client.is_away {
            well_for = if refuge.health(&refuge.home).await.is_current() { well_for + 1 } else { 0 };
            (well_for >= RETURN_AFTER).then(|| refuge.home.clone())
        } else {
            if round % REFRESH_EVERY == 0 {
                refuge.refresh().await;
            }
            None
        };
        if better.is_some() {
            return view.supersede(better);
        }
    }
}
