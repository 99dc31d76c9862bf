//! Finds the leases that other nodes have taken. Nobody waits for a check, and one that hangs delays no other for long.

use crate::{
    lock::lock,
    storage::{Calls, Purpose},
};
use std::{
    collections::{BTreeSet, VecDeque},
    sync::{Arc, Mutex},
};
use tailcast_proto::ShardKey;
use tailcast_store::Lease;

/// While this many checks hang, no more begin.
const MAX_THREADS: usize = 32;

#[derive(Default)]
struct State {
    due: VecDeque<(ShardKey, Lease)>,
    running: BTreeSet<ShardKey>,
    lost: Vec<(ShardKey, Lease)>,
}

pub(super) struct LeaseChecker {
    calls: Calls,
    state: Mutex<State>,
}

impl LeaseChecker {
    pub fn new(calls: Calls) -> Self {
        Self { calls, state: Mutex::default() }
    }

    /// Begins a pass over `leases`. If the last pass has not ended, one more thread works on that instead.
    pub fn start(self: &Arc<Self>, leases: Vec<(ShardKey, Lease)>) {
        let State { due, running, .. } = &mut *lock(&self.state);
        if due.is_empty() {
            due.extend(leases.into_iter().filter(|(key, _)| !running.contains(key)));
        }
        if !due.is_empty() && running.len() < MAX_THREADS {
            let this = self.clone();
            tokio::task::spawn_blocking(move || this.check_all());
        }
    }

    fn check_all(&self) {
        while let Some((key, lease)) = self.next() {
            let call = self.calls.begin(Purpose::CheckLease, lease.directory());
            let is_held = lease.is_held();
            drop(call);
            let mut state = lock(&self.state);
            state.running.remove(&key);
            state.lost.extend((!is_held).then_some((key, lease)));
        }
    }

    fn next(&self) -> Option<(ShardKey, Lease)> {
        let mut state = lock(&self.state);
        state.due.pop_front().inspect(|(key, _)| _ = state.running.insert(*key))
    }

    /// Those found since the last call. Their shards may have new leases by now.
    pub fn take_lost(&self) -> Vec<(ShardKey, Lease)> {
        std::mem::take(&mut lock(&self.state).lost)
    }
}
