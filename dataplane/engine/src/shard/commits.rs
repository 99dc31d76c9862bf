//! The appends that are on their way to the disk, and how long the finished ones took.

use crate::common::{Delays, Reply};
use hdrhistogram::Histogram;
use rustc_hash::FxHashMap;
use std::{collections::hash_map::Entry, time::Duration};
use tailcast_proto::StreamId;

const MAX_MICROS: u64 = 3_600_000_000;

#[derive(Default)]
struct Running {
    count: usize,
    /// Who waits for the last of a detached stream's.
    waiting: Option<Reply<()>>,
}

pub(super) struct Commits {
    running: FxHashMap<StreamId, Running>,
    /// Status needs finer buckets than Prometheus is given.
    micros: Histogram<u64>,
    delays: Delays,
}

impl Commits {
    pub fn new() -> Self {
        let micros = Histogram::new_with_max(MAX_MICROS, 2).expect("the bounds are constants");
        Self { running: FxHashMap::default(), micros, delays: Delays::default() }
    }

    pub fn is_any_running(&self) -> bool {
        !self.running.is_empty()
    }

    pub fn begin(&mut self, stream: StreamId) {
        self.running.entry(stream).or_default().count += 1;
    }

    pub fn end(&mut self, stream: StreamId) {
        let Entry::Occupied(mut running) = self.running.entry(stream) else { return };
        running.get_mut().count -= 1;
        if running.get().count == 0
            && let Some(reply) = running.remove().waiting
        {
            reply(());
        }
    }

    /// Replies once none of the stream's appends is running.
    pub fn reply_when_idle(&mut self, stream: StreamId, reply: Reply<()>) {
        match self.running.get_mut(&stream) {
            Some(running) => running.waiting = Some(reply),
            None => reply(()),
        }
    }

    pub fn record(&mut self, delay: Duration) {
        self.micros.saturating_record(delay.as_micros() as u64);
        self.delays.record(delay);
    }

    pub fn delays(&self) -> (Histogram<u64>, Delays) {
        (self.micros.clone(), self.delays)
    }
}
