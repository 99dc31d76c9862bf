//! Finding a new fetcher when one has ended: in the same cluster, or after a while in another.

use crate::{
    Error, ErrorKind,
    cluster::Cluster,
    context::Context,
    read::{Fallbacks, Fetcher, ReadOptions},
    retry::RetryPolicy,
};
use std::{
    sync::Arc,
    time::{Duration, Instant},
};
use tailcast_proto::ShardId;

const LOOK_EVERY: Duration = Duration::from_secs(1);

/// Replaces `ended`, which failed with `error`, and tries `successor` first. `context` is left with the last cluster that was tried.
pub(super) async fn reconnect(
    context: &mut Context,
    retry: &mut RetryPolicy,
    ended: &Fetcher,
    options: &ReadOptions,
    shards: &[ShardId],
    mut error: Error,
    mut successor: Option<Cluster>,
) -> Result<Arc<Fetcher>, Error> {
    let fallbacks = ended.fallbacks.as_ref();
    let mut looked_at = None;
    loop {
        let cluster = match successor.take() {
            Some(cluster) => cluster,
            None => after_failure(&context.cluster, fallbacks, retry, error, &mut looked_at).await?,
        };
        let next = Context { cluster, shared: context.shared.clone() };
        let attempt = async {
            let access = next.cluster.look_up_again(&ended.access().stream).await?;
            next.attach(access, options, shards, fallbacks).await
        };
        let attached = attempt.await;
        *context = next;
        match attached {
            Ok(fetcher) => return Ok(fetcher),
            Err(failed) => error = failed,
        }
    }
}

/// Pauses, and returns the cluster to try next.
async fn after_failure(
    cluster: &Cluster,
    fallbacks: Option<&Arc<Fallbacks>>,
    retry: &mut RetryPolicy,
    error: Error,
    looked_at: &mut Option<Instant>,
) -> Result<Cluster, Error> {
    let Some(fallbacks) = fallbacks else {
        return retry.back_off(error).await.map(|()| cluster.clone());
    };
    // A relay may drop its copy. Only the home cluster's word ends a consumer.
    if cluster.is_fallback && error.kind() == ErrorKind::UnknownStream {
        return Ok(fallbacks.home.clone());
    }
    retry.back_off(error).await?;
    let is_time = retry.outage() >= fallbacks.after && looked_at.is_none_or(|at| at.elapsed() >= LOOK_EVERY);
    let better = if is_time { fallbacks.nearest(cluster.is_fallback).await } else { None };
    *looked_at = is_time.then(Instant::now).or(*looked_at);
    Ok(better.unwrap_or_else(|| cluster.clone()))
}
