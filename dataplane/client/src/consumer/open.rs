//! Opening one stream of a consumer: finding it, and the place to begin in each shard.

use super::{
    ConsumerOptions, Start, Stop, ahead,
    cursor::{Cursor, Skip},
    forks::Comparison,
    reader::Reader,
    reporter::Reporter,
};
use crate::{
    Error, ErrorKind, Via,
    cluster::check_shard,
    context::Context,
    epochs,
    read::{Fallbacks, Fetcher},
    retry::RetryPolicy,
};
use std::{
    sync::Arc,
    time::{Duration, Instant},
};
use tailcast_api::{Access, Definition};
use tailcast_proto::{Mark, Offset, Sequence, ShardId, message::Target};

/// A new stream's definition reaches every cluster well within this.
const ARRIVAL_WAIT: Duration = Duration::from_secs(3);
/// In a cluster of several nodes, a shard whose owner has died gets another well within this.
const FAILOVER_WAIT: Duration = Duration::from_secs(20);
/// Enough to try again, for a consumer whose agent died while it was opening.
const SOLE_NODE_WAIT: Duration = Duration::from_millis(100);
const ARRIVAL_POLL: Duration = Duration::from_millis(25);
/// A node keeps a file this long after it is due, so one that goes sooner was beyond retention when the consumer
/// opened.
const RETENTION_GRACE: Duration = Duration::from_secs(1);
/// A copy that has never heard from its parent does not know what the oldest record is.
const FIRST_CONTACT_WAIT: Duration = Duration::from_secs(365 * 24 * 3600);

impl Reader {
    pub async fn open(
        context: &Context,
        mut access: Arc<Access>,
        options: ConsumerOptions,
        may_block: bool,
        fallbacks: Option<&Arc<Fallbacks>>,
    ) -> Result<Self, Error> {
        let _device =
            (options.via == Via::Rdma).then(|| context.shared.rdma_device().require()).transpose()?;

        let shards = chosen_shards(&access.stream, &options)?;
        let name = options
            .name
            .as_deref()
            .map(str::parse)
            .transpose()
            .map_err(|error| Error::new(ErrorKind::InvalidInput, error))?;
        options.resume.iter().try_for_each(|checkpoint| checkpoint.check(&access.stream))?;
        let mut retry = RetryPolicy::new(context.cluster.retry_for.min(if access.is_shared {
            FAILOVER_WAIT
        } else {
            SOLE_NODE_WAIT
        }));
        loop {
            match place_all(context, access.clone(), &shards, &options, fallbacks).await {
                Ok((fetcher, cursors)) => {
                    // The starts of a table or a group come from elsewhere, and may be ahead of a copy's records.
                    if options.starts.is_none() {
                        ahead::warn(&fetcher, &cursors);
                    }
                    let reports = options.reports.clone();
                    let mut reader = Self::new(context.clone(), options, fetcher, cursors, may_block);
                    reader.check_starts()?;
                    reader.reporter = name.map(|name| {
                        Reporter::start(
                            &context.cluster,
                            &access.stream,
                            name,
                            &reader.cursors,
                            reports.as_ref(),
                        )
                        .into()
                    });
                    return Ok(reader);
                }
                Err(error) => retry.back_off(error).await?,
            }
            let again = context.cluster.look_up_again(&access.stream).await?;
            // A promotion reopens the stream more than once, and that is no outage.
            if std::mem::replace(&mut access, again).incarnation != access.incarnation {
                retry.reset();
            }
        }
    }
}

pub(crate) async fn await_arrival(context: &Context, stream: &str) -> Result<Arc<Access>, Error> {
    let began = Instant::now();
    loop {
        match context.cluster.look_up(stream).await {
            Err(error) if error.kind() == ErrorKind::UnknownStream && began.elapsed() < ARRIVAL_WAIT => {}
            found => return found,
        }
        tokio::time::sleep(ARRIVAL_POLL).await;
    }
}

pub(crate) fn chosen_shards(stream: &Definition, options: &ConsumerOptions) -> Result<Vec<ShardId>, Error> {
    let mut shards = options.shards.clone().unwrap_or_else(|| (0..stream.shards).collect());
    shards.sort_unstable();
    shards.dedup();
    let last = shards
        .last()
        .ok_or_else(|| Error::new(ErrorKind::InvalidInput, "no shard was chosen; name one or more"))?;
    check_shard(stream, *last)?;
    Ok(shards.into_iter().map(ShardId).collect())
}

async fn place_all(
    context: &Context,
    access: Arc<Access>,
    shards: &[ShardId],
    options: &ConsumerOptions,
    fallbacks: Option<&Arc<Fallbacks>>,
) -> Result<(Arc<Fetcher>, Vec<Cursor>), Error> {
    let fetcher = context.attach(access, &options.read_options(), shards, fallbacks).await?;
    let mut cursors = Vec::with_capacity(shards.len());
    for shard in shards {
        cursors.push(place(&fetcher, *shard, options).await?);
    }
    // All heads are had first, so that one answer about the histories covers them all.
    let comparison = Comparison { fetcher: &fetcher, rewinds: options.rewinds, is_opening: true };
    for cursor in &mut cursors {
        comparison.confirm(cursor).await?;
        // Without a goal it is still right, and only waits for longer after a fork.
        if options.stop != Stop::Never
            && !cursor.has_ended()
            && let Ok(Some(history)) = fetcher.histories.of(cursor.shard, cursor.stop).await
        {
            cursor.set_goal(&history);
        }
    }
    Ok((fetcher, cursors))
}

async fn place(fetcher: &Fetcher, shard: ShardId, options: &ConsumerOptions) -> Result<Cursor, Error> {
    let head = fetcher.first_head(shard).await?;
    let stop = match options.stop {
        Stop::Never => Offset::MAX,
        Stop::AtHead => head.end(),
        Stop::AtDurable => head.durable_len,
    };
    if let Some(bookmark) =
        options.resume.as_ref().and_then(|checkpoint| checkpoint.bookmark(fetcher.access().stream.id, shard))
    {
        let Access { cluster, stream, .. } = fetcher.access();
        let mark = bookmark.mark;
        if mark.offset > head.end() && *cluster == stream.source && !epochs::are_told(fetcher.access()) {
            let text = format!(
                "the checkpoint is at record {} of shard {}, and the source has only {}; restore the source's files",
                mark.sequence.0, shard.0, head.latest.sequence.0
            );
            return Err(Error::new(ErrorKind::Refused, text));
        }
        return Ok(Cursor::resumed(bookmark, stop));
    }
    let start = options.starts.as_ref().map_or(options.start, |starts| starts[shard.index()]);
    let (mark, skip) = match start {
        Start::Oldest => (head.start, Skip::Nothing),
        Start::End => (head.latest, Skip::EndingBy(head.end())),
        Start::Sequence(wanted) if wanted < head.start.sequence.0 => {
            (Mark::default(), Skip::Before(Sequence(wanted)))
        }
        Start::Sequence(wanted) if wanted >= head.latest.sequence.0 => {
            (head.latest, Skip::Before(Sequence(wanted)))
        }
        Start::Sequence(wanted) => {
            let mark = fetcher.locate(shard, Target::Sequence(Sequence(wanted))).await?;
            // Retention may have passed it meanwhile.
            (if mark.sequence.0 <= wanted { mark } else { head.start }, Skip::Before(Sequence(wanted)))
        }
        Start::Last(count) => {
            let wanted = Sequence(head.latest.sequence.0.saturating_sub(count)).max(head.start.sequence);
            let is_kept = wanted < head.latest.sequence;
            let mark =
                if is_kept { fetcher.locate(shard, Target::Sequence(wanted)).await? } else { head.latest };
            (mark, Skip::Before(wanted))
        }
        Start::Time(time) => {
            (fetcher.locate(shard, Target::Time(time.into())).await?, Skip::OlderThan(time.into()))
        }
    };
    let mut cursor = Cursor::new(shard, mark, skip, stop);
    let Access { cluster, stream, .. } = fetcher.access();
    let is_unheard = *cluster != stream.source && head.heartbeat == 0 && head.end() == Offset(0);
    let floats_for = if is_unheard { FIRST_CONTACT_WAIT } else { RETENTION_GRACE };
    cursor.floats_until =
        matches!(start, Start::Oldest | Start::Time(_) | Start::Last(_)).then(|| Instant::now() + floats_for);
    Ok(cursor)
}
