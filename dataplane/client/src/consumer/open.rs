//! Opening a consumer: finding the stream, and the place to begin in each shard.

use super::{
    Consumer, ConsumerOptions, STEP_BYTES, Start,
    cursor::{Cursor, Skip},
    gap,
};
use crate::{Client, Error, ErrorKind, client::check_shard, patience::Patience, source::Source};
use std::time::{Duration, Instant};
use tailcast_api::{Access, Definition};
use tailcast_proto::{Offset, Sequence, ShardId, message::Target};

/// A new stream's definition reaches every cluster well within this.
const ARRIVAL_WAIT: Duration = Duration::from_secs(3);
const ARRIVAL_POLL: Duration = Duration::from_millis(25);

impl Consumer {
    pub(crate) async fn open(
        client: Client,
        stream: &str,
        options: ConsumerOptions,
        may_block: bool,
    ) -> Result<Self, Error> {
        let access = await_arrival(&client, stream).await?;
        let shards = chosen_shards(&access.stream, &options)?;
        let source = client.sources.attach(access, &options, &shards).await?;
        let mut cursors = Vec::new();
        for shard in shards {
            cursors.push(place(&client, &source, shard, &options).await?);
        }
        let (current, patience) = (cursors.len() - 1, Patience::new(client.retry_for));
        Ok(Self {
            client,
            options,
            source,
            cursors,
            current,
            step: STEP_BYTES,
            may_block,
            patience,
            stats: Default::default(),
        })
    }
}

async fn await_arrival(client: &Client, stream: &str) -> Result<Access, Error> {
    let began = Instant::now();
    loop {
        match client.look_up(stream).await {
            Err(error) if error.kind() == ErrorKind::UnknownStream && began.elapsed() < ARRIVAL_WAIT => {}
            found => return found,
        }
        tokio::time::sleep(ARRIVAL_POLL).await;
    }
}

fn chosen_shards(stream: &Definition, options: &ConsumerOptions) -> Result<Vec<ShardId>, Error> {
    let mut shards = options.shards.clone().unwrap_or_else(|| (0..stream.shards).collect());
    shards.sort_unstable();
    shards.dedup();
    let last = shards
        .last()
        .ok_or_else(|| Error::new(ErrorKind::InvalidInput, "no shard was chosen; name one or more"))?;
    check_shard(stream, *last)?;
    Ok(shards.into_iter().map(ShardId).collect())
}

async fn place(
    client: &Client,
    source: &Source,
    shard: ShardId,
    options: &ConsumerOptions,
) -> Result<Cursor, Error> {
    let head = source.first_head(shard).await?;
    let (mark, skip) = match options.start {
        Start::Oldest => (head.start, Skip::Nothing),
        Start::End => (head.latest, Skip::EndingBy(head.cache_len)),
        Start::Sequence(wanted) if wanted < head.start.sequence.0 => {
            return Err(gap(shard, wanted, head.start.sequence.0));
        }
        Start::Sequence(wanted) if wanted >= head.latest.sequence.0 => {
            (head.latest, Skip::Before(Sequence(wanted)))
        }
        Start::Sequence(wanted) => (
            source.locate(client, shard, Target::Sequence(Sequence(wanted))).await?,
            Skip::Before(Sequence(wanted)),
        ),
        Start::Time(time) => {
            (source.locate(client, shard, Target::Time(time.into())).await?, Skip::OlderThan(time.into()))
        }
    };
    Ok(Cursor::new(shard, mark, skip, if options.stop_at_head { head.cache_len } else { Offset::MAX }))
}
