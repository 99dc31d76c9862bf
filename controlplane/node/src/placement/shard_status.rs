//! From a loop's report of a shard to its status and health.

use std::time::Duration;
use tailcast_api::{Condition, Health, ShardStatus};
use tailcast_engine::{STALE, ShardReport, Trouble};
use tailcast_proto::Name;

fn health(report: &ShardReport) -> Health {
    let is_recent = |age: Option<Duration>| age.is_some_and(|age| age <= STALE);
    let state = match report {
        ShardReport { trouble: Some(Trouble::Diverged(_)), .. } => Condition::Diverged,
        _ if !is_recent(report.silence) => Condition::CutOff,
        _ if !is_recent(report.staleness) => Condition::Behind,
        ShardReport { history_bytes: 1.., .. } => Condition::CatchingUp,
        _ if is_recent(report.idle_for) => Condition::Live,
        _ => Condition::Idle,
    };
    let staleness_ms = report.staleness.map(|staleness| staleness.as_micros().div_ceil(1000) as u64);
    Health {
        state,
        staleness_ms,
        lag_bytes: report.lag_bytes as u64,
        history_bytes: report.history_bytes as u64,
    }
}

fn problem(report: &ShardReport, health: &Health) -> Option<String> {
    if let Some(Trouble::Diverged(fork)) = report.trouble {
        return Some(format!(
            "this copy has diverged: record {} and those after it differ from the source's. In this cluster, run \
             `tailcast stream rebuild NAME` to take the source's, or `tailcast stream promote NAME --force` to make \
             these the stream's. Those that lose are set aside",
            fork.sequence.0
        ));
    }
    match health.state {
        _ if report.problem.is_some() => report.problem.clone(),
        Condition::CutOff => Some("no heartbeat comes from the source; see `tailcast tree`".into()),
        Condition::Behind => Some(format!("it is {} bytes behind the source", health.lag_bytes)),
        _ => None,
    }
}

pub fn shard_status(report: &ShardReport, owner: &Name) -> ShardStatus {
    let health = health(report);
    ShardStatus {
        shard: report.key.shard.0,
        owner: owner.clone(),
        oldest: report.head.start.sequence.0,
        kept_bytes: report.head.end().since(report.head.start.offset) as u64,
        records: report.head.latest.sequence.0,
        bytes: report.head.end().0,
        durable_bytes: report.head.durable_len.0,
        files: report.files,
        health,
        problem: problem(report, &health),
    }
}
