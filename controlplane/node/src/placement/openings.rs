//! The shards whose files are being opened. That can take any time, so it runs apart from the reconciler, which waits
//! only while openings keep finishing and otherwise collects them in a later round.

use crate::{
    lock::lock,
    storage::{Calls, MAX_WAIT, Purpose},
};
use std::{
    collections::BTreeMap,
    io,
    ops::RangeInclusive,
    path::PathBuf,
    sync::{Arc, Mutex},
    time::Duration,
};
use tailcast_proto::{ShardId, ShardKey, StreamId};
use tailcast_schedule::Takeover;
use tailcast_store::Recovered;
use tokio::{
    sync::{Semaphore, watch},
    task::spawn_blocking,
    time::timeout,
};

/// Openings that run at once, not counting those that have outlasted [`MAX_WAIT`].
const PARALLEL: usize = 16;
/// The same with those. It is half of tokio's blocking threads.
const MAX_THREADS: usize = 256;
/// While one opening is overdue more may be, and each would hold the reconciler up again.
const SHORT_WAIT: Duration = Duration::from_millis(250);

enum Opening {
    Running,
    /// Its stream has been closed meanwhile. No other may begin until it ends.
    Abandoned,
    Finished(Box<(Takeover, io::Result<Recovered>)>),
}

pub(super) struct Openings {
    calls: Calls,
    shards: Mutex<BTreeMap<ShardKey, Opening>>,
    turns: Semaphore,
    threads: Semaphore,
    finished: watch::Sender<()>,
}

fn keys_of(stream: StreamId) -> RangeInclusive<ShardKey> {
    ShardKey { stream, shard: ShardId(0) }..=ShardKey { stream, shard: ShardId(u32::MAX) }
}

impl Openings {
    pub fn new(calls: Calls) -> Self {
        Self {
            calls,
            shards: Mutex::default(),
            turns: Semaphore::new(PARALLEL),
            threads: Semaphore::new(MAX_THREADS),
            finished: watch::Sender::new(()),
        }
    }

    pub fn contains(&self, key: ShardKey) -> bool {
        lock(&self.shards).contains_key(&key)
    }

    /// Whether any shard of the stream, or of any stream, is being opened or waits to be collected.
    pub fn has_any(&self, stream: Option<StreamId>) -> bool {
        let shards = lock(&self.shards);
        stream.map_or(!shards.is_empty(), |stream| shards.range(keys_of(stream)).next().is_some())
    }

    /// The shard must have no opening. `open` blocks.
    pub fn start(
        self: &Arc<Self>,
        takeover: Takeover,
        directory: PathBuf,
        open: impl FnOnce() -> io::Result<Recovered> + Send + 'static,
    ) {
        let key = takeover.key();
        lock(&self.shards).insert(key, Opening::Running);
        let this = self.clone();
        tokio::spawn(async move {
            let result = this.run(directory, open).await;
            let mut shards = lock(&this.shards);
            if let Some(Opening::Running) = shards.remove(&key) {
                shards.insert(key, Opening::Finished((takeover, result).into()));
            }
            this.finished.send_replace(());
        });
    }

    async fn run(
        &self,
        directory: PathBuf,
        open: impl FnOnce() -> io::Result<Recovered> + Send + 'static,
    ) -> io::Result<Recovered> {
        let _thread = self.threads.acquire().await;
        let turn = self.turns.acquire().await;
        let _call = self.calls.begin(Purpose::OpenShard, &directory);
        let mut opening = spawn_blocking(open);
        let early = timeout(MAX_WAIT, &mut opening).await;
        drop(turn);
        match early {
            Ok(result) => result?,
            Err(_) => opening.await?,
        }
    }

    /// What is being opened of the stream will be of no use.
    pub fn abandon(&self, stream: StreamId) {
        let mut shards = lock(&self.shards);
        shards
            .extract_if(keys_of(stream), |_, opening| matches!(opening, Opening::Finished(_)))
            .for_each(drop);
        shards.range_mut(keys_of(stream)).for_each(|(_, opening)| *opening = Opening::Abandoned);
    }

    pub fn take_finished(&self, stream: StreamId) -> Vec<(Takeover, io::Result<Recovered>)> {
        let mut shards = lock(&self.shards);
        let finished =
            shards.extract_if(keys_of(stream), |_, opening| matches!(opening, Opening::Finished(_)));
        finished.filter_map(|(_, it)| if let Opening::Finished(it) = it { Some(*it) } else { None }).collect()
    }

    /// Returns whether an opening of the stream has finished, which it waits for as long as any keep finishing.
    pub async fn wait(&self, stream: StreamId) -> bool {
        let mut finished = self.finished.subscribe();
        while !lock(&self.shards).range(keys_of(stream)).any(|(_, it)| matches!(it, Opening::Finished(_))) {
            let limit = if self.calls.is_overdue(Purpose::OpenShard) { SHORT_WAIT } else { MAX_WAIT };
            if !self.has_any(Some(stream)) || timeout(limit, finished.changed()).await.is_err() {
                return false;
            }
        }
        true
    }
}
