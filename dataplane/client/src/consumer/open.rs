//! Opening one stream of a consumer: finding it, and the place to begin in each shard.

use super::{
    ConsumerOptions, Start, Via,
    cursor::{Cursor, Skip},
    reader::Reader,
    reporter::Reporter,
};
use crate::{
    Client, Error, ErrorKind,
    client::check_shard,
    patience::Patience,
    source::{Source, rdma},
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
const HICCUP_WAIT: Duration = Duration::from_millis(100);
const ARRIVAL_POLL: Duration = Duration::from_millis(25);
/// A node keeps a file this long after it is due, so one that goes sooner was beyond retention when the consumer opened.
const RETENTION_GRACE: Duration = Duration::from_secs(1);
/// A copy that has never heard from its parent does not know what the oldest record is.
const FIRST_CONTACT_WAIT: Duration = Duration::from_secs(365 * 24 * 3600);

impl Reader {
    pub async fn open(
        client: &Client,
        mut access: Arc<Access>,
        options: ConsumerOptions,
        may_block: bool,
    ) -> Result<Self, Error> {
        let _device = (options.via == Via::Rdma).then(rdma::device).transpose().map_err(rdma::unusable)?;

        let shards = chosen_shards(&access.stream, &options)?;
        let name = options
            .name
            .as_deref()
            .map(str::parse)
            .transpose()
            .map_err(|error| Error::new(ErrorKind::InvalidInput, error))?;
        options.resume.iter().try_for_each(|checkpoint| checkpoint.check(&access.stream))?;
        let mut patience =
            Patience::new(client.retry_for.min(if access.is_shared { FAILOVER_WAIT } else { HICCUP_WAIT }));
        loop {
            match place_all(client, access.clone(), &shards, &options).await {
                Ok((source, cursors)) => {
                    let mut reader = Self::new(client.clone(), options, source, cursors, may_block);
                    reader.check_starts()?;
                    reader.reporter = name
                        .map(|name| Reporter::start(client, &access.stream, name, &reader.cursors).into());
                    return Ok(reader);
                }
                Err(error) => patience.endure(error).await?,
            }
            access = client.look_up_again(&access.stream).await?;
        }
    }
}

pub(crate) async fn await_arrival(client: &Client, stream: &str) -> Result<Arc<Access>, Error> {
    let began = Instant::now();
    loop {
        match client.look_up(stream).await {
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
    client: &Client,
    access: Arc<Access>,
    shards: &[ShardId],
    options: &ConsumerOptions,
) -> Result<(Arc<Source>, Vec<Cursor>), Error> {
    let (source, mut cursors) =
        (Source::attach(client, access, options, shards, None).await?, Vec::with_capacity(shards.len()));
    for shard in shards {
        cursors.push(place(&source, *shard, options).await?);
    }
    Ok((source, cursors))
}

async fn place(source: &Source, shard: ShardId, options: &ConsumerOptions) -> Result<Cursor, Error> {
    let head = source.first_head(shard).await?;
    let stop = match options.stop_at_durable {
        true => head.durable_len,
        false if options.stop_at_head => head.end(),
        false => Offset::MAX,
    };
    if let Some((mark, skip)) =
        options.resume.as_ref().and_then(|checkpoint| checkpoint.place(source.access().stream.id, shard))
    {
        let Access { cluster, stream, .. } = source.access();
        if mark.offset > head.end() && *cluster == stream.source {
            let text = format!(
                "the checkpoint is at record {} of shard {}, and the source has only {}; restore the source's files",
                mark.sequence.0, shard.0, head.latest.sequence.0
            );
            return Err(Error::new(ErrorKind::Refused, text));
        }
        return Ok(Cursor::new(shard, mark, skip, stop));
    }
    let start =
        options.starts.as_ref().map_or(options.start, |starts| Start::Sequence(starts[shard.index()]));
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
            let mark = source.locate(shard, Target::Sequence(Sequence(wanted))).await?;
            // Retention may have passed it meanwhile.
            (if mark.sequence.0 <= wanted { mark } else { head.start }, Skip::Before(Sequence(wanted)))
        }
        Start::Time(time) => {
            (source.locate(shard, Target::Time(time.into())).await?, Skip::OlderThan(time.into()))
        }
    };
    let (mut cursor, Access { cluster, stream, .. }) =
        (Cursor::new(shard, mark, skip, stop), source.access());
    let is_unheard = *cluster != stream.source && head.beat == 0 && head.end() == Offset(0);
    let floats_for = if is_unheard { FIRST_CONTACT_WAIT } else { RETENTION_GRACE };
    cursor.floats_until =
        matches!(start, Start::Oldest | Start::Time(_)).then(|| Instant::now() + floats_for);
    Ok(cursor)
}
