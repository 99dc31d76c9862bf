//! The streams that the listener has open, which all its connections share.

mod cache;
mod open_topic;
mod partition;

pub use open_topic::OpenTopic;

use crate::code::Failure;
use cache::BatchCache;
use std::{
    collections::HashMap,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::{Duration, Instant},
};
use tailcast_api::Definition;
use tailcast_client::{
    Client,
    internal::{self, Forwarder},
};
use tailcast_proto::StreamId;

/// A stream that no request has named for this long is closed.
const UNUSED_FOR: Duration = Duration::from_secs(60);
/// A failure to open a stream is the answer to all who ask within this.
const FAILURE_KEPT_FOR: Duration = Duration::from_millis(100);

/// A promotion or a rebuild makes all that was opened before it void.
type Key = (StreamId, u32, u64);

fn key_of(stream: &Definition) -> Key {
    (stream.id, stream.generation, stream.local.incarnation)
}

/// What was opened last, and when. Its lock is held while it is being opened.
type Slot<T> = tokio::sync::Mutex<Option<(Instant, Result<T, Failure>)>>;

#[derive(Default)]
struct Slots {
    reading: Slot<Arc<OpenTopic>>,
    appending: Slot<Forwarder>,
}

pub struct Topics {
    client: Client,
    cache: Arc<BatchCache>,
    slots: Mutex<HashMap<Key, (Arc<Slots>, Instant)>>,
}

async fn get_or_open<T: Clone>(
    slot: &Slot<T>,
    is_usable: impl FnOnce(&T) -> bool,
    open: impl Future<Output = Result<T, Failure>>,
) -> Result<T, Failure> {
    let mut slot = slot.lock().await;
    match &*slot {
        Some((_, Ok(opened))) if is_usable(opened) => return Ok(opened.clone()),
        Some((at, Err(failure))) if at.elapsed() < FAILURE_KEPT_FOR => return Err(failure.clone()),
        _ => {}
    }
    let result = Box::pin(open).await;
    slot.insert((Instant::now(), result)).1.clone()
}

impl Topics {
    pub fn new(client: Client, cache_bytes: usize) -> Self {
        Self { client, cache: Arc::new(BatchCache::new(cache_bytes)), slots: Mutex::default() }
    }

    fn all_slots(&self) -> MutexGuard<'_, HashMap<Key, (Arc<Slots>, Instant)>> {
        self.slots.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn slots(&self, stream: &Definition) -> Arc<Slots> {
        let now = Instant::now();
        let mut all = self.all_slots();
        let (slots, used_at) = all.entry(key_of(stream)).or_insert_with(|| (Arc::default(), now));
        *used_at = now;
        slots.clone()
    }

    pub async fn reading(&self, stream: &Definition) -> Result<Arc<OpenTopic>, Failure> {
        let open = async {
            let reader = internal::stream_reader(&self.client, stream).await?;
            Ok(Arc::new(OpenTopic::new(reader, self.cache.clone())))
        };
        get_or_open(&self.slots(stream).reading, |topic| topic.is_usable(), open).await
    }

    /// With `is_retry` the way to the source is looked up anew.
    pub async fn appending(&self, stream: &Definition, is_retry: bool) -> Result<Forwarder, Failure> {
        let open = async { Ok(internal::forwarder(&self.client, stream).await?) };
        get_or_open(&self.slots(stream).appending, |_| !is_retry, open).await
    }

    /// Lets go of what has not been used for a while.
    pub fn sweep(&self) {
        self.cache.sweep();
        let mut all = self.all_slots();
        all.retain(|_, (_, used_at)| used_at.elapsed() < UNUSED_FOR);
        for slot in all.values().filter_map(|(slots, _)| slots.reading.try_lock().ok()) {
            slot.iter().flat_map(|(_, topic)| topic).for_each(|topic| topic.sweep());
        }
    }
}
