//! Keeps appends from taking the disk below `disk.min_free`.

use crate::{lock::lock, loops::Loops, membership::Membership, settings::Settings};
use std::{
    collections::VecDeque,
    path::PathBuf,
    sync::{Arc, Mutex},
    time::Duration,
};
use tailcast_config::units::size;
use tailcast_engine::{Command, DiskRoom};
use tokio::task::spawn_blocking;

const MEASURE_EVERY: Duration = Duration::from_millis(250);
/// What was let in during so many measurements may not be on the disk yet, and is counted as if it were not.
const UNSETTLED: usize = 8;
/// With less room than this, an ordinary batch is refused.
const LOW_BYTES: u64 = 1 << 20;

pub struct DiskFloor {
    storage: PathBuf,
    settings: Arc<Settings>,
    membership: Arc<Membership>,
    room: Arc<DiskRoom>,
    problem: Mutex<Option<String>>,
}

impl DiskFloor {
    /// The floor is in force when it returns.
    pub async fn start(
        storage: PathBuf,
        settings: Arc<Settings>,
        membership: Arc<Membership>,
        loops: &Loops,
    ) -> Arc<Self> {
        let floor =
            Arc::new(Self { storage, settings, membership, room: Arc::default(), problem: Mutex::default() });
        floor.measure(0).await;
        loops.send_all(|| Command::LimitAppends(floor.room.clone())).await;
        tokio::spawn(floor.clone().run());
        floor
    }

    pub fn problems(&self) -> Vec<String> {
        Vec::from_iter(lock(&self.problem).clone())
    }

    async fn run(self: Arc<Self>) {
        let mut taken = VecDeque::from([0; UNSETTLED]);
        loop {
            tokio::time::sleep(MEASURE_EVERY).await;
            taken.push_back(self.room.taken());
            self.measure(taken.pop_front().unwrap_or_default()).await;
        }
    }

    /// `settled` is what the loops have taken, as far as the disk shows it. While the disk gives no answer, the last
    /// limit stays.
    async fn measure(&self, settled: u64) {
        let floor = self.settings.current().disk.min_free.0;
        if floor == 0 {
            *lock(&self.problem) = None;
            return self.room.set_limit(None);
        }
        let storage = self.storage.clone();
        let Ok(Ok(disk)) = spawn_blocking(move || rustix::fs::statvfs(&storage)).await else { return };
        let free = disk.f_bavail.saturating_mul(disk.f_frsize);
        // The nodes of a cluster share the disk, and do not know what the others let in.
        let share = free.saturating_sub(floor) / self.membership.view().nodes().len().max(1) as u64;
        self.room.set_limit(Some(settled.saturating_add(share)));
        *lock(&self.problem) = (share < LOW_BYTES).then(|| {
            format!(
                "{} has {} free and is down to its floor of {}, so appends are refused; free some space, shorten a stream's \
                 retention, or lower `disk.min_free`",
                self.storage.display(),
                size(free),
                size(floor)
            )
        });
    }
}
