//! For the `tailcast` binary alone. It is no part of the public API.

pub use crate::source::{agent::sockets as agent_sockets, rma::Inbox, transport::Datagrams};

use crate::{
    Client, ConsumerOptions, Error, ErrorKind, ReadStats, Record, Via, blocking,
    patience::Patience,
    source::{Source, rdma},
};
use std::{
    ops::Range,
    sync::{Arc, Mutex, PoisonError},
    time::Duration,
};
use tailcast_api::Caller;
use tailcast_proto::{Head, Name, Offset, ShardId, StreamId, files::Event};
use tailcast_trust::Purpose;

/// A head's beat wakes no one, so it is looked at this often.
const BEAT_POLL: Duration = Duration::from_millis(500);

pub fn client(caller: &Caller) -> Client {
    Client::of(caller.clone())
}

pub fn blocking_client(caller: &Caller) -> blocking::Client {
    blocking::Client(client(caller))
}

/// The sequences of one of a consumer's shards in its cluster.
pub fn extent(consumer: &blocking::Consumer, shard: u32) -> Result<Range<u64>, Error> {
    let head = blocking::run(consumer.0.source().first_head(ShardId(shard)))?;
    Ok(head.start.sequence.0..head.latest.sequence.0)
}

/// The event in a record of a shipped stream.
pub fn event<'a>(record: &Record<'a>) -> Result<Event<'a>, Error> {
    Event::decode(record.value).map_err(|_| {
        let text = format!(
            "record {} of stream {} is not from `tailcast ship`, or is from a newer one; \
             give it a stream of its own",
            record.sequence, record.stream
        );
        Error::new(ErrorKind::Refused, text)
    })
}

/// Fails if this host cannot read by RDMA.
pub fn check_rdma() -> Result<(), Error> {
    rdma::device().map(drop).map_err(rdma::unusable)
}

/// A stream's heads and bytes, with no records. It follows changes of its cluster, and stays in it.
pub struct Feed {
    client: Client,
    options: ConsumerOptions,
    source: Mutex<Arc<Source>>,
    pub shards: u32,
}

impl Feed {
    /// `expected` is the cluster and the life of the stream that a consumer has found.
    pub async fn open(
        client: &Client,
        name: &Name,
        expected: (&Name, StreamId),
        via: Via,
        port: Option<Arc<dyn Datagrams>>,
    ) -> Result<Self, Error> {
        let access = client.access(name, Some(expected.1)).await?;
        if access.cluster != *expected.0 {
            return Err(Error::unavailable(format!(
                "the agent reads cluster {}, not {}",
                access.cluster, expected.0
            )));
        }
        let options = ConsumerOptions {
            may_use_agent: false,
            port,
            ..ConsumerOptions::new().via(via).failover_after(None)
        };
        let (shards, source) =
            (access.stream.shards, Source::attach(client, access, &options, &[], None).await?);
        Ok(Self { client: client.clone(), options, source: Mutex::new(source), shards })
    }

    fn latest(&self) -> Arc<Source> {
        self.source.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    /// Whether a consumer's proof is that of a current ticket to the stream.
    pub async fn admits(&self, proof: u64) -> Result<bool, Error> {
        let source = self.latest();
        if source.access().tickets.current().is_none() {
            return Ok(true);
        }
        let tickets = &self.client.look_up_again(&source.access().stream).await?.tickets;
        Ok(tickets.current().is_some() && tickets.accept(Purpose::Agent, proof))
    }

    /// The path in use, and why.
    pub fn path(&self) -> String {
        let source = self.latest();
        format!("{}: {}", source.via(), source.why())
    }

    /// With `is_retry`, the cluster may have changed before the source has noticed.
    async fn source(&self, shard: ShardId, is_retry: bool) -> Result<Arc<Source>, Error> {
        let mut source = self.latest();
        if is_retry || source.check().is_err() {
            let stream = &source.access().stream;
            source = Source::attach(
                &self.client,
                self.client.look_up_again(stream).await?,
                &self.options,
                &[],
                None,
            )
            .await?;
            *self.source.lock().unwrap_or_else(PoisonError::into_inner) = source.clone();
        }
        if !source.is_following(shard) {
            source.follow(&[shard]).await?;
        }
        Ok(source)
    }

    /// A head that covers all that has been acknowledged.
    pub async fn fresh_head(&self, shard: ShardId) -> Result<Head, Error> {
        let mut attempts = Attempts::new(self, shard);
        loop {
            let source = attempts.next().await?;
            match async {
                source.follow(&[shard]).await?;
                source.first_head(shard).await
            }
            .await
            {
                Ok(head) => return Ok(head),
                Err(error) => attempts.failure = Some(error),
            }
        }
    }

    /// The head, as soon as it has moved on from `seen`, or after half a second.
    pub async fn next_head(&self, shard: ShardId, seen: Option<Head>) -> Result<Option<Head>, Error> {
        let source = Attempts::new(self, shard).next().await?;
        let has_news = || {
            source.head(shard).is_some_and(|head| seen.is_none_or(|seen| seen.progress() != head.progress()))
        };
        let _ =
            tokio::time::timeout(BEAT_POLL, source.wait(&source.interest(&[shard]), false, has_news)).await;
        Ok(source.head(shard))
    }

    /// Fills `out` from the cluster's cache, and what that lacks from the files.
    pub async fn read(&self, shard: ShardId, from: Offset, out: &mut [u8]) -> Result<(), Error> {
        let mut attempts = Attempts::new(self, shard);
        loop {
            let (source, stats) = (attempts.next().await?, &mut ReadStats::default());
            let reading = async {
                let turn = source.cache_turn(out.len()).await;
                let Some(missing) =
                    source.read_cached(shard, from, out, self.options.hedge_after, stats).await
                else {
                    return Ok(());
                };
                drop(turn);
                let out = &mut out[missing.start.since(from)..missing.end.since(from)];
                let _turn = source.miss_turn(shard, out.len()).await?;
                source.read_missed(shard, missing.start, out, stats).await
            };
            let Err(error) = reading.await else { return Ok(()) };
            attempts.failure = Some(error);
        }
    }
}

/// Sources to try, for as long as the client is set to retry.
struct Attempts<'a> {
    feed: &'a Feed,
    shard: ShardId,
    patience: Patience,
    /// Of the last attempt.
    failure: Option<Error>,
}

impl<'a> Attempts<'a> {
    fn new(feed: &'a Feed, shard: ShardId) -> Self {
        Self { feed, shard, patience: Patience::new(feed.client.retry_for), failure: None }
    }

    async fn next(&mut self) -> Result<Arc<Source>, Error> {
        loop {
            let is_retry = self.failure.is_some();
            if let Some(error) = self.failure.take() {
                self.patience.endure(error).await?;
            }
            match self.feed.source(self.shard, is_retry).await {
                Ok(source) => return Ok(source),
                Err(error) => self.failure = Some(error),
            }
        }
    }
}
