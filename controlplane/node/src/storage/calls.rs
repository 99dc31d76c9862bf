//! The control plane's calls to the storage that are under way, so that status can name those that hang.

use crate::lock::lock;
use std::{
    collections::BTreeMap,
    path::{Path, PathBuf},
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};
use tokio::task::spawn_blocking;

/// How long other work waits behind a call before it goes on without the result.
pub const MAX_WAIT: Duration = Duration::from_secs(3);
/// A call that has run for this long is a problem.
const HUNG: Duration = Duration::from_secs(5);
const MAX_NAMED: usize = 10;
const PROBE_EVERY: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    /// Shows whether the storage answers at all.
    Probe,
    OpenShard,
    CheckLease,
    CloseStream,
}

struct Running {
    purpose: Purpose,
    path: PathBuf,
    began: Instant,
}

impl Running {
    fn problem(&self) -> String {
        let path = self.path.display();
        let seconds = self.began.elapsed().as_secs();
        let action = match self.purpose {
            Purpose::Probe => {
                return format!(
                    "the storage {path} has not answered for {seconds} s, so this node's shards and its changes to \
                     streams wait; check its mount and its server, or stop this node if others can take its shards"
                );
            }
            Purpose::OpenShard => "open",
            Purpose::CheckLease => "check",
            Purpose::CloseStream => "close or remove",
        };
        format!(
            "the node has waited {seconds} s to {action} {path}; check the storage, and whether another host holds \
             files there"
        )
    }
}

#[derive(Default)]
struct State {
    /// Oldest first.
    running: BTreeMap<u64, Running>,
    next: u64,
}

/// Clones share the calls. Their callers bound how many there are.
#[derive(Clone, Default)]
pub struct Calls(Arc<Mutex<State>>);

/// The call has ended when this is dropped.
pub struct Call {
    calls: Calls,
    number: u64,
}

impl Drop for Call {
    fn drop(&mut self) {
        lock(&self.calls.0).running.remove(&self.number);
    }
}

impl Calls {
    pub fn begin(&self, purpose: Purpose, path: &Path) -> Call {
        let mut state = lock(&self.0);
        let number = state.next;
        state.next += 1;
        state.running.insert(number, Running { purpose, path: path.into(), began: Instant::now() });
        Call { calls: self.clone(), number }
    }

    /// Whether a call of this kind has outlasted [`MAX_WAIT`].
    pub fn is_overdue(&self, purpose: Purpose) -> bool {
        let state = lock(&self.0);
        let oldest = state.running.values().find(|call| call.purpose == purpose);
        oldest.is_some_and(|call| call.began.elapsed() >= MAX_WAIT)
    }

    pub fn problems(&self) -> Vec<String> {
        let state = lock(&self.0);
        let hung = Vec::from_iter(state.running.values().take_while(|call| call.began.elapsed() >= HUNG));
        // It explains all the others.
        if let Some(probe) = hung.iter().find(|call| call.purpose == Purpose::Probe) {
            return vec![probe.problem()];
        }
        let more = (hung.len() > MAX_NAMED)
            .then(|| format!("{} more calls wait for the storage; check it", hung.len() - MAX_NAMED));
        hung.iter().take(MAX_NAMED).map(|call| call.problem()).chain(more).collect()
    }

    /// Asks for the free space again and again, which no network file system answers from a cache.
    pub async fn probe(self, root: PathBuf) {
        loop {
            let call = self.begin(Purpose::Probe, &root);
            let root = root.clone();
            // The writes that matter report a storage that fails.
            let _ = spawn_blocking(move || (rustix::fs::statvfs(root).is_ok(), call).0).await;
            tokio::time::sleep(PROBE_EVERY).await;
        }
    }
}
