//! Keeps the queues away from the driver during a reset, at the cost of one plain load for each burst.
//!
//! The phase is odd during a pause. Each queue copies the phase to its own word between two calls to the driver, and
//! calls the driver only while its copy is even. So once all the copies are odd, nobody is in the driver.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::{Duration, Instant},
};

/// The copy of a queue that has been dropped.
const GONE: u64 = u64::MAX;

struct Shared {
    phase: AtomicU64,
    copies: Box<[AtomicU64]>,
}

/// One queue's side.
pub(crate) struct Gate {
    shared: Arc<Shared>,
    index: usize,
    copy: u64,
}

pub(crate) struct Pause(Arc<Shared>);

pub(crate) fn for_queues(queues: usize) -> (Pause, Vec<Gate>) {
    let copies = (0..queues).map(|_| AtomicU64::new(0)).collect();
    let shared = Arc::new(Shared { phase: AtomicU64::new(0), copies });
    let gates = (0..queues).map(|index| Gate { shared: shared.clone(), index, copy: 0 }).collect();
    (Pause(shared), gates)
}

impl Gate {
    /// It changes only in `acknowledge`.
    #[inline]
    pub fn is_open(&self) -> bool {
        self.copy.is_multiple_of(2)
    }

    /// Takes note of a pause or of its end, and returns whether the gate is open.
    #[inline]
    pub fn acknowledge(&mut self) -> bool {
        let phase = self.shared.phase.load(Ordering::Acquire);
        if phase != self.copy {
            self.copy = phase;
            self.shared.copies[self.index].store(phase, Ordering::Release);
        }
        self.is_open()
    }
}

impl Drop for Gate {
    fn drop(&mut self) {
        self.shared.copies[self.index].store(GONE, Ordering::Release);
    }
}

impl Pause {
    /// Returns whether every queue has stopped within `timeout`. The pause lasts until `end` in either case.
    pub fn begin(&mut self, wake_queues: impl Fn(), timeout: Duration) -> bool {
        let phase = self.0.phase.fetch_or(1, Ordering::AcqRel) | 1;
        let began = Instant::now();
        while !self.0.copies.iter().all(|copy| [phase, GONE].contains(&copy.load(Ordering::Acquire))) {
            if began.elapsed() >= timeout {
                return false;
            }
            wake_queues();
            std::thread::sleep(Duration::from_millis(1));
        }
        true
    }

    pub fn end(&mut self) {
        self.0.phase.store(self.0.phase.load(Ordering::Relaxed).next_multiple_of(2), Ordering::Release);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pause_holds_only_once_every_living_queue_has_acknowledged_it() {
        let (mut pause, mut gates) = for_queues(3);
        gates.pop();
        for _ in 0..2 {
            for gate in &mut gates {
                assert!(!pause.begin(|| (), Duration::ZERO) && gate.is_open());
                assert!(!gate.acknowledge());
            }
            assert!(pause.begin(|| (), Duration::ZERO));
            pause.end();
            assert!(gates.iter_mut().all(Gate::acknowledge));
        }
    }
}
