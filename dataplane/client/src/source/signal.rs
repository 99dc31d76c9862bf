//! Tells waiting consumers that a head has moved, or that their source is lost.

use crate::Error;
use tailcast_cache::Bell;
use tokio::sync::{Notify, SetOnce};

pub(super) struct Signal {
    stream: Notify,
    shards: Box<[Notify]>,
    lost: SetOnce<Error>,
}

impl Signal {
    pub fn new(shards: u32) -> Self {
        Self {
            stream: Notify::new(),
            shards: (0..shards).map(|_| Notify::new()).collect(),
            lost: SetOnce::new(),
        }
    }

    pub fn of(&self, bell: Bell) -> &Notify {
        match bell {
            Bell::Stream => &self.stream,
            Bell::Shard(shard) => &self.shards[shard.index()],
        }
    }

    pub fn lose(&self, error: Error) {
        let _ = self.lost.set(error);
        self.shards.iter().chain([&self.stream]).for_each(Notify::notify_waiters);
    }

    pub async fn lost(&self) -> Error {
        self.lost.wait().await.clone()
    }

    pub fn check(&self) -> Result<(), Error> {
        self.lost.get().cloned().map_or(Ok(()), Err)
    }
}
