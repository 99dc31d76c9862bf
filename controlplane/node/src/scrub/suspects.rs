//! The places that wait for the repairer to look at them.

use crate::lock::lock;
use std::{collections::VecDeque, ops::Range, sync::Mutex, time::Duration};
use tailcast_proto::{Offset, ShardKey};
use tokio::{sync::Notify, time::timeout};

const MAX_WAITING: usize = 256;

#[derive(Default)]
pub struct Suspects {
    waiting: Mutex<VecDeque<(ShardKey, Offset)>>,
    added: Notify,
}

impl Suspects {
    /// False if too many wait.
    pub fn add(&self, key: ShardKey, offset: Offset) -> bool {
        let mut waiting = lock(&self.waiting);
        let is_known = waiting.contains(&(key, offset));
        let has_room = waiting.len() < MAX_WAITING;
        if !is_known && has_room {
            waiting.push_back((key, offset));
            self.added.notify_one();
        }
        is_known || has_room
    }

    pub fn pop(&self) -> Option<(ShardKey, Offset)> {
        lock(&self.waiting).pop_front()
    }

    /// The file is about to be looked at.
    pub fn drop_within(&self, key: ShardKey, file: &Range<Offset>) {
        lock(&self.waiting).retain(|(other, offset)| *other != key || !file.contains(offset));
    }

    /// Returns once one may have been added, or after `most`.
    pub async fn wait(&self, most: Duration) {
        let _ = timeout(most, self.added.notified()).await;
    }
}
