//! The blocks that a fetcher's consumers have lately read, and the ones that they are reading.
//!
//! A block goes when newer ones need its room or its pin, or after a second. A consumer that comes later fetches the
//! bytes again, so none has to keep up with another.

use super::block::Block;
use std::{
    collections::{BTreeMap, VecDeque},
    sync::{
        Arc, Mutex, MutexGuard, PoisonError,
        atomic::{AtomicUsize, Ordering},
    },
    time::{Duration, Instant},
};
use tailcast_proto::{Offset, ShardId};
use tokio::{
    sync::{Notify, SetOnce},
    time::{sleep, timeout},
};

const MAX_BYTES: usize = 16 << 20;
const MAX_BLOCKS: usize = 4096;
const LIFETIME: Duration = Duration::from_secs(1);
/// A consumer waits no longer for another's read, whose task may not be running.
const LONGEST_WAIT: Duration = Duration::from_millis(250);

/// A shard, and an offset in it.
type Place = (ShardId, Offset);

#[derive(Default)]
struct State {
    /// By the end of their checked frames.
    blocks: BTreeMap<Place, Arc<Block>>,
    /// The oldest is first.
    added: VecDeque<(Place, Instant)>,
    bytes: usize,
    /// By the frame that they begin with.
    claims: BTreeMap<Place, Arc<SetOnce<()>>>,
}

impl State {
    fn find(&self, shard: ShardId, frame: Offset) -> Option<Arc<Block>> {
        let ((found, _), block) = self.blocks.range((shard, frame + 1)..).next()?;
        (*found == shard && block.start <= frame).then(|| block.clone())
    }

    fn remove(&mut self, index: usize) {
        let removed = self.added.remove(index).and_then(|(place, _)| self.blocks.remove(&place));
        self.bytes -= removed.map_or(0, |block| block.content.len());
    }
}

pub(crate) struct Blocks {
    state: Mutex<State>,
    /// By shard.
    readers: Vec<AtomicUsize>,
    is_filled: Notify,
}

/// Counts a consumer among the readers of its shards.
pub(crate) struct ReaderGuard {
    blocks: Arc<Blocks>,
    shards: Arc<[ShardId]>,
}

impl Drop for ReaderGuard {
    fn drop(&mut self) {
        self.shards
            .iter()
            .for_each(|shard| _ = self.blocks.readers[shard.index()].fetch_sub(1, Ordering::Relaxed));
    }
}

/// While it is held, others who want the same frame wait for its block.
pub(crate) struct Claim {
    blocks: Arc<Blocks>,
    place: Place,
}

impl Drop for Claim {
    fn drop(&mut self) {
        let ended = self.blocks.state().claims.remove(&self.place);
        ended.into_iter().for_each(|ended| _ = ended.set(()));
    }
}

pub(crate) enum Lookup {
    Found(Arc<Block>),
    /// The caller is to read the bytes.
    Fetch(Option<Claim>),
}

impl Blocks {
    pub(super) fn new(shards: u32) -> Arc<Self> {
        Arc::new(Self {
            state: Mutex::default(),
            readers: (0..shards).map(|_| 0.into()).collect(),
            is_filled: Notify::new(),
        })
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn join(self: &Arc<Self>, shards: Arc<[ShardId]>) -> ReaderGuard {
        shards.iter().for_each(|shard| _ = self.readers[shard.index()].fetch_add(1, Ordering::Relaxed));
        ReaderGuard { blocks: self.clone(), shards }
    }

    /// Whether the shard has several readers. A single one saves itself the work of sharing.
    #[inline]
    pub fn is_shared(&self, shard: ShardId) -> bool {
        self.readers[shard.index()].load(Ordering::Relaxed) > 1
    }

    /// A block in which the frame at `frame` has been checked.
    pub fn find(&self, shard: ShardId, frame: Offset) -> Option<Arc<Block>> {
        self.state().find(shard, frame)
    }

    /// As `find`, but if another consumer is reading from that frame on, it waits for that first.
    pub async fn find_or_claim(self: &Arc<Self>, shard: ShardId, frame: Offset) -> Lookup {
        let place = (shard, frame);
        let mut deadline = None;
        loop {
            let ended = {
                let mut state = self.state();
                if let Some(block) = state.find(shard, frame) {
                    return Lookup::Found(block);
                }
                let Some(ended) = state.claims.get(&place) else {
                    state.claims.insert(place, Arc::default());
                    return Lookup::Fetch(Some(Claim { blocks: self.clone(), place }));
                };
                ended.clone()
            };
            let left =
                deadline.get_or_insert_with(|| Instant::now() + LONGEST_WAIT).duration_since(Instant::now());
            if left.is_zero() || timeout(left, ended.wait()).await.is_err() {
                return Lookup::Fetch(None);
            }
        }
    }

    pub fn insert(&self, shard: ShardId, block: &Arc<Block>) {
        let mut state = self.state();
        let place = (shard, block.checked.end.offset);
        state.bytes += block.content.len();
        match state.blocks.remove(&place) {
            // Of two with one end, the longer serves more consumers.
            Some(known) => {
                let [kept, dropped] =
                    if known.start <= block.start { [&known, block] } else { [block, &known] };
                state.bytes -= dropped.content.len();
                state.blocks.insert(place, kept.clone());
            }
            None => {
                state.blocks.insert(place, block.clone());
                state.added.push_back((place, Instant::now()));
            }
        }
        while state.bytes > MAX_BYTES || state.added.len() > MAX_BLOCKS {
            state.remove(0);
        }
        if state.added.len() == 1 {
            self.is_filled.notify_one();
        }
    }

    /// Drops the oldest lent block that no consumer is reading.
    pub fn free_pin(&self) {
        let mut state = self.state();
        let is_spare = |block: &Arc<Block>| block.is_lent() && Arc::strong_count(block) == 1;
        if let Some(index) = state.added.iter().position(|(place, _)| is_spare(&state.blocks[place])) {
            state.remove(index);
        }
    }

    /// Never returns.
    pub(super) async fn expire(self: Arc<Self>) {
        loop {
            self.is_filled.notified().await;
            while let Some(left) = self.remove_expired() {
                sleep(left.max(LIFETIME / 4)).await;
            }
        }
    }

    /// Returns how long the oldest of the rest has to live.
    fn remove_expired(&self) -> Option<Duration> {
        let mut state = self.state();
        loop {
            match LIFETIME.checked_sub(state.added.front()?.1.elapsed()) {
                Some(left) => return Some(left),
                None => state.remove(0),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::read::block::{Checked, Content, Origin};
    use futures_util::FutureExt;
    use tailcast_proto::Mark;

    const SHARD: ShardId = ShardId(0);

    fn block(start: usize, len: usize) -> Arc<Block> {
        let start = Offset(start as u64);
        let checked = Checked { end: Mark { offset: start + len, ..Mark::default() }, plain_from: start };
        Arc::new(Block {
            start,
            content: Content::Owned(vec![0; len].into()),
            checked,
            origin: Origin::Network,
        })
    }

    #[test]
    fn only_the_newest_blocks_are_kept_and_each_only_for_its_own_shard_and_frames() {
        let blocks = Blocks::new(2);
        (0..20).for_each(|mib| blocks.insert(SHARD, &block(mib << 20, 1 << 20)));
        let found = |shard, at: u64| blocks.find(ShardId(shard), Offset(at)).map(|block| block.start.0 >> 20);
        let ends = [found(0, (4 << 20) - 1), found(0, 4 << 20), found(0, (20 << 20) - 1), found(0, 20 << 20)];
        assert_eq!((ends, found(1, 5 << 20)), ([None, Some(4), Some(19), None], None));
    }

    #[tokio::test]
    async fn a_consumer_waits_for_anothers_read_but_not_for_ever() {
        let blocks = Blocks::new(1);
        let claim = blocks.find_or_claim(SHARD, Offset(0)).await;
        assert!(matches!(claim, Lookup::Fetch(Some(_))));
        assert!(matches!(blocks.find_or_claim(SHARD, Offset(0)).await, Lookup::Fetch(None)));
        let mut waiting = Box::pin(blocks.find_or_claim(SHARD, Offset(0)));
        assert!((&mut waiting).now_or_never().is_none());
        blocks.insert(SHARD, &block(0, 40));
        drop(claim);
        assert!(matches!(waiting.await, Lookup::Found(_)));
    }
}
