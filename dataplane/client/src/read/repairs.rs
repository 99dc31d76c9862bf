//! Asking a cluster to repair its files, once for all the consumers that meet the same damage.

use super::view::View;
use std::time::{Duration, Instant};
use tailcast_proto::{Offset, ShardId};
use tokio::sync::Mutex;

/// The same place is named no more often than this.
const ASK_EVERY: Duration = Duration::from_secs(1);

struct Request {
    place: (ShardId, Offset),
    at: Instant,
    may_help: bool,
}

/// The requests of the last second. They go out one at a time, which bounds them.
#[derive(Default)]
pub(super) struct Repairs(Mutex<Vec<Request>>);

impl Repairs {
    /// Returns whether a repair may come. None does from an earlier release, or without another cluster.
    pub async fn request(&self, view: &View, shard: ShardId, offset: Offset) -> bool {
        let mut recent = self.0.lock().await;
        recent.retain(|request| request.at.elapsed() < ASK_EVERY);
        if let Some(request) = recent.iter().find(|request| request.place == (shard, offset)) {
            return request.may_help;
        }
        let stream = &view.access.stream;
        let answer = view.cluster.admin.request_repair(stream, shard.0, offset.0).await;
        let may_help = matches!(answer, Ok(()) | Err(tailcast_api::Error::Unavailable(_)))
            && !stream.tree.parents.is_empty();
        recent.push(Request { place: (shard, offset), at: Instant::now(), may_help });
        may_help
    }
}
