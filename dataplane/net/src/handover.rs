//! What one loop receives for another, on its way there.

use crate::{Ecn, Route};
use crossbeam_queue::ArrayQueue;
use std::{sync::Arc, task::Waker};

/// More are dropped.
const CAPACITY: usize = 4096;
/// What a loop takes in one turn.
const BURST: usize = 64;

pub(crate) struct Copied {
    pub route: Route,
    pub ecn: Ecn,
    pub payload: Vec<u8>,
}

/// One loop's side.
pub(crate) struct Handover<T> {
    inboxes: Arc<[(ArrayQueue<T>, Waker)]>,
    index: usize,
}

impl<T> Handover<T> {
    pub fn for_loops(wakers: &[Waker]) -> impl Iterator<Item = Self> + use<T> {
        let inboxes: Arc<[_]> =
            wakers.iter().map(|waker| (ArrayQueue::new(CAPACITY), waker.clone())).collect();
        (0..wakers.len()).map(move |index| Self { inboxes: inboxes.clone(), index })
    }

    /// This loop's.
    pub fn index(&self) -> usize {
        self.index
    }

    pub fn loops(&self) -> usize {
        self.inboxes.len()
    }

    /// Returns false if that loop's inbox is full.
    pub fn give(&self, to: usize, item: T) -> bool {
        let (inbox, waker) = &self.inboxes[to];
        let is_taken = inbox.push(item).is_ok();
        waker.wake_by_ref();
        is_taken
    }

    /// How many to `take` in this turn.
    pub fn due(&self) -> usize {
        self.inboxes[self.index].0.len().min(BURST)
    }

    pub fn take(&self) -> Option<T> {
        self.inboxes[self.index].0.pop()
    }
}
