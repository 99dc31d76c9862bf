//! Range reads that run while a consumer which is far behind handles the bytes before them.
//!
//! Each is a task of its own that ends by itself, so a consumer that stalls holds nothing at the node.

use super::{assembly::HEADROOM_BYTES, view::View};
use crate::{Error, ReadStats, buffers};
use std::{collections::VecDeque, sync::Arc};
use tailcast_proto::{Offset, ShardId};
use tokio::{sync::OwnedSemaphorePermit, task::JoinSet};

/// The length of each.
pub(crate) const READ_AHEAD_BYTES: usize = 2 << 20;
/// With two, the node has one to send while the other's answer is taken.
const DEPTH: usize = 2;

struct Piece {
    from: Offset,
    task: JoinSet<Result<(Vec<u8>, ReadStats), Error>>,
    _permit: OwnedSemaphorePermit,
}

/// Consecutive reads of one shard.
#[derive(Default)]
pub(crate) struct ReadAhead(VecDeque<Piece>);

impl ReadAhead {
    /// Where one more would begin, unless there are enough. `end` is that of the bytes before all of them.
    pub fn next_start(&self, end: Offset) -> Option<Offset> {
        (self.0.len() < DEPTH).then(|| self.0.back().map_or(end, |last| last.from + READ_AHEAD_BYTES))
    }

    pub(super) fn start(
        &mut self,
        view: Arc<View>,
        shard: ShardId,
        from: Offset,
        permit: OwnedSemaphorePermit,
    ) {
        let reading = async move {
            let mut buffer = buffers::take();
            buffer.resize(buffer.len().max(HEADROOM_BYTES + READ_AHEAD_BYTES), 0);
            let mut stats = ReadStats::default();
            view.read_range(shard, from, &mut buffer[HEADROOM_BYTES..][..READ_AHEAD_BYTES], &mut stats)
                .await?;
            Ok((buffer, stats))
        };
        self.0.push_back(Piece { from, task: JoinSet::from_iter([reading]), _permit: permit });
    }

    /// A buffer with the bytes at `from` after its headroom. `None` if they are not the next, or their read has failed,
    /// which an ordinary read will then explain. Cancelling it loses nothing.
    pub async fn take(&mut self, from: Offset, stats: &mut ReadStats) -> Option<Vec<u8>> {
        let piece = self.0.front_mut().filter(|piece| piece.from == from)?;
        let (buffer, counted) = piece.task.join_next().await?.ok()?.ok()?;
        self.0.pop_front();
        *stats = stats.plus(counted);
        Some(buffer)
    }
}
