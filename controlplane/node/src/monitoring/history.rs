//! Looks at the loops once a second: for the plots, for the autoscaler, and to see when the node has gone quiet.

use super::counters::totals;
use crate::{lock::lock, loops::Loops, membership::Membership};
use std::{
    collections::{BTreeMap, VecDeque},
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};
use tailcast_api::{Load, Sample};
use tailcast_engine::{Delays, Report};

const PERIOD: Duration = Duration::from_secs(1);
const KEPT: usize = 300;
/// In a second.
const QUIET_BYTES: u64 = 512 << 10;

struct Reading {
    at: Instant,
    counters: BTreeMap<String, u64>,
    busy: Vec<Duration>,
    commits: Delays,
    copies: Delays,
}

impl Reading {
    fn of(reports: &[Report]) -> Self {
        Self {
            at: Instant::now(),
            counters: totals(reports),
            busy: reports.iter().map(|report| report.busy).collect(),
            commits: reports.iter().map(|report| report.commit_delays).sum(),
            copies: reports.iter().map(|report| report.all_copy_delays).sum(),
        }
    }

    fn since(&self, before: &Self) -> Sample {
        let seconds = (self.at - before.at).as_secs_f64();
        let gain = |name: &str| self.counters[name].saturating_sub(before.counters[name]) as f64;
        let rate = |name: &str| (gain(name) / seconds).round() as u64;
        let busiest = self.busy.iter().zip(&before.busy).map(|(now, before)| *now - *before).max();
        let commits = self.commits.since(before.commits);
        let copies = self.copies.since(before.copies);
        let asked = gain("chunks_served") + gain("chunks_missed");
        Sample {
            time_ms: tailcast_config::units::now_ms(),
            sent_bytes: rate("datagram_bytes_sent"),
            received_bytes: rate("datagram_bytes_received"),
            written_bytes: rate("durable_bytes"),
            requests: rate("chunk_requests") + rate("head_requests"),
            range_reads: rate("range_reads"),
            hit_rate: (asked > 0.0).then(|| gain("chunks_served") / asked),
            utilization: (busiest.unwrap_or_default().as_secs_f64() / seconds).min(1.0),
            commit_p50_seconds: commits.quantile(0.5),
            commit_p99_seconds: commits.quantile(0.99),
            copy_p50_seconds: copies.quantile(0.5),
            copy_p99_seconds: copies.quantile(0.99),
        }
    }
}

/// The last minutes, oldest first.
#[derive(Default)]
pub struct History(Mutex<VecDeque<Sample>>);

impl History {
    pub fn last(&self, count: usize) -> Vec<Sample> {
        let samples = lock(&self.0);
        samples.iter().skip(samples.len().saturating_sub(count)).copied().collect()
    }

    fn push(&self, sample: Sample) {
        let mut samples = lock(&self.0);
        if samples.len() == KEPT {
            samples.pop_front();
        }
        samples.push_back(sample);
    }

    pub async fn run(self: Arc<Self>, loops: Arc<Loops>, membership: Arc<Membership>) {
        let mut before = None;
        let mut quiet_for = u64::MAX;
        loop {
            if let Ok(reading) = loops.totals().await.map(|reports| Reading::of(&reports)) {
                if let Some(sample) = before.map(|before| reading.since(&before)) {
                    let is_quiet = sample.sent_bytes + sample.received_bytes <= QUIET_BYTES;
                    quiet_for = if is_quiet { quiet_for.saturating_add(1) } else { 0 };
                    membership.set_load(Load { bytes: sample.sent_bytes, requests: sample.requests });
                    self.push(sample);
                }
                before = Some(reading);
                // The memory that a burst has left behind goes back.
                if quiet_for == 2 {
                    tailcast_hugepages::trim_heap();
                }
            }
            tokio::time::sleep(PERIOD).await;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_newest_samples_are_kept() {
        let history = History::default();
        (0..1000).for_each(|time_ms| history.push(Sample { time_ms, ..Sample::default() }));
        assert_eq!(history.last(usize::MAX).len(), KEPT);
        assert_eq!(history.last(2)[0].time_ms, 998);
    }
}
