//! Keeps the node in line with the catalog and the view.

use super::{Node, State, catalog, routing::Topic, served::policy};
use anyhow::Result;
use std::{
    collections::BTreeMap,
    sync::Arc,
    time::{Duration, Instant},
};
use tailcast_api::Definition;
use tailcast_engine::Command;
use tailcast_proto::StreamId;

const PERIOD: Duration = Duration::from_millis(250);
/// The period of work that touches the storage with no sign that it must.
const SLOW_PERIOD: Duration = Duration::from_secs(2);

impl Node {
    /// Acts on the entries that other nodes, or an earlier run, have added. The caller holds `changing`.
    pub async fn catch_up(&self) -> Result<()> {
        let first = self.state().catalog.entries();
        let entries = catalog::read_from(&self.storage, first).await?;
        let count = entries.len() as u64;
        // Only the last word on each stream counts, and in the order of creation each gets the quota that it had.
        let latest: BTreeMap<(u64, StreamId), Definition> =
            entries.into_iter().map(|stream| ((stream.created_ms, stream.id), stream)).collect();
        for stream in latest.values() {
            self.reconcile(stream).await;
        }
        self.state().catalog.advance(count);
        Ok(())
    }

    /// A stream that is to be served is opened before users can see it, and one that is not is hidden first.
    pub async fn reconcile(&self, stream: &Definition) {
        let is_served = self.state().served.contains_key(&stream.id);
        let result = if !stream.is_held_by(&self.config.cluster) {
            self.state().catalog.insert(stream.clone());
            self.remove_stream(stream).await
        } else if is_served {
            self.loops.send_all(|| Command::Policy { stream: stream.id, policy: policy(stream) }).await;
            Ok(())
        } else {
            self.open_stream(stream, false).await
        };
        self.note(stream, result);
        self.settle(stream).await;
        let state = &mut *self.state();
        state.catalog.insert(stream.clone());
        self.announce(state, Topic::Stream(stream.id));
    }

    /// Has every stream's shards and upstreams looked at again.
    pub(super) fn rearrange(&self, state: &mut State) {
        state.arrangement += 1;
        self.chores.notify_one();
    }

    async fn settle(&self, stream: &Definition) {
        match self.settle_shards(stream).await {
            Ok(false) => {}
            took => self.note(stream, took.map(drop)),
        }
    }

    fn note(&self, stream: &Definition, result: Result<()>) {
        let problems = &mut self.state().stream_problems;
        match result.map_err(|error| format!("{error:#}")) {
            Ok(()) => drop(problems.remove(&stream.id)),
            Err(problem) if problems.insert(stream.id, problem.clone()).is_none() => {
                tracing::error!("stream {}: {problem}", stream.name)
            }
            Err(_) => {}
        }
    }

    /// One stream's problem does not keep the others from being served.
    pub async fn settle_all(&self, is_retry: bool) {
        let streams: Vec<(Definition, bool)> = {
            let state = self.state();
            let troubled = |stream: &Definition| is_retry && state.stream_problems.contains_key(&stream.id);
            let open = state
                .catalog
                .all()
                .filter(|stream| state.served.contains_key(&stream.id) || troubled(stream));
            open.map(|stream| (stream.clone(), state.served.contains_key(&stream.id))).collect()
        };
        for (stream, is_served) in streams {
            if is_served { self.settle(&stream).await } else { self.reconcile(&stream).await }
        }
    }

    pub async fn do_chores(self: Arc<Self>) {
        let (is_shared, mut slow_at) = (self.storage.is_shared, Instant::now());
        loop {
            let is_called =
                tokio::time::timeout(if is_shared { PERIOD } else { SLOW_PERIOD }, self.chores.notified())
                    .await
                    .is_ok();
            let (_changing, is_slow) = (self.changing.lock().await, slow_at.elapsed() >= SLOW_PERIOD);
            if is_shared && (is_called || is_slow) {
                let problem = self.catch_up().await.err().map(|error| format!("{error:#}"));
                self.state().catalog_problem = problem;
            }
            if is_slow {
                slow_at = Instant::now();
                self.check_leases().await;
            }
            self.settle_all(is_slow).await;
        }
    }
}
