//! For the `tailcast` binary, the C library and the Python package alone. It is no part of the public API.

pub use crate::{
    consumer::{Reports, Seek},
    file::{LogFilter, event},
    group::PendingCommit,
    owner_reader::OwnerReader,
    producer::{Forwarder, ShardForwarder},
    read::{Datagrams, Inbox, agent_sockets},
    remedy::{Remedy, word_remedies},
    stream_reader::{ShardReader, StreamReader, Watched},
    table::{
        Survey,
        publisher::{HasKey, Outlook},
    },
    warnings::forward_warnings,
};

use crate::{
    Client, Consumer, ConsumerOptions, Error, ErrorKind, GroupConsumer, Producer, ReadStats, Receipt,
    Snapshot, Via, blocking,
    context::{Context, Shared},
    epochs,
    error::Cause,
    read::Fetcher,
    retry::RetryPolicy,
    table::publisher::{Origin, Publisher},
};
use std::{
    ops::Range,
    sync::{Arc, Mutex, PoisonError},
    time::Duration,
};
use tailcast_api::{Access, AdminClient, Boxed, Definition};
use tailcast_proto::{
    Head, Name, Offset, ShardId, StreamId,
    agent::Hello,
    message::{Declined, Run},
};
use tailcast_trust::{Purpose, Right};

/// A head's heartbeat wakes no one, so it is looked at this often.
const HEARTBEAT_POLL: Duration = Duration::from_millis(500);

pub fn client(admin: &AdminClient) -> Client {
    Client::of(admin.clone())
}

pub fn blocking_client(admin: &AdminClient) -> blocking::Client {
    blocking::Client(client(admin))
}

/// The sequences of one of a consumer's shards in its cluster.
pub fn extent(consumer: &blocking::Consumer, shard: u32) -> Result<Range<u64>, Error> {
    let head = blocking::run(consumer.0.fetcher().first_head(ShardId(shard)))?;
    Ok(head.start.sequence.0..head.latest.sequence.0)
}

pub async fn stream_reader(client: &Client, stream: &Definition) -> Result<StreamReader, Error> {
    StreamReader::open(&client.context, client.context.cluster.look_up_again(stream).await?).await
}

pub async fn forwarder(client: &Client, stream: &Definition) -> Result<Forwarder, Error> {
    Forwarder::open(client.context.cluster.clone(), stream).await
}

/// The sequences of the records from the receipt's on, as far as they are consecutive.
pub async fn durable_run(receipt: &Receipt) -> Result<Run, Error> {
    receipt.run().await
}

/// Why a shard has declined a [`ShardForwarder`]'s append, if that is the error.
pub fn declined(error: &Error) -> Option<Declined> {
    if let Cause::Declined(why) = error.cause { Some(why) } else { None }
}

/// Lets another thread end the membership, with all that has been handed out so far.
pub fn pending_commit(member: &blocking::GroupConsumer) -> PendingCommit {
    member.0.consumer().inspect(|consumer| consumer.note_position());
    member.0.pending_commit()
}

pub fn commit_and_leave(pending: PendingCommit, limit: Duration) -> Result<(), Error> {
    let late = |_| {
        Error::unavailable("the group's coordinator gives no answer, so the last records will be read again")
    };
    blocking::run(async { tokio::time::timeout(limit, pending.commit_and_leave()).await.map_err(late)? })
}

/// A commit that does not borrow its member.
pub fn commit(member: &GroupConsumer) -> Boxed<'static, Result<(), Error>> {
    Box::pin(member.pending_commit().commit())
}

/// A seek that does not borrow its consumer, and gives the one that takes its place.
pub fn after_seek(consumer: &Consumer, seek: Seek) -> Boxed<'static, Result<Consumer, Error>> {
    consumer.after(seek)
}

/// A snapshot whose effects are known, and which is not published yet.
pub struct Draft {
    publisher: Publisher,
    pub outlook: Outlook,
}

impl Draft {
    /// `place` is the shard and the position. `has_key` is for entries that do not come from the stream itself.
    pub fn new(
        client: &blocking::Client,
        stream: &str,
        place: (u32, u64),
        keep: usize,
        has_key: Option<HasKey<'_>>,
        is_forced: bool,
    ) -> Result<Self, Error> {
        blocking::run(async {
            let origin = if has_key.is_some() { Origin::User } else { Origin::Table(None) };
            let publisher =
                Publisher::open(&client.0.context, stream, (place.0, place.1, origin), keep).await?;
            Ok(Self { outlook: publisher.assess(has_key, is_forced).await?, publisher })
        })
    }

    /// Fails if the snapshot, which has no entries, should have some.
    pub fn check_empty(&self) -> Result<(), Error> {
        self.publisher.check_empty(&self.outlook)
    }

    pub fn publish<K: AsRef<[u8]>, V: AsRef<[u8]>>(
        self,
        entries: impl IntoIterator<Item = (K, V)>,
        survey: &mut Survey,
    ) -> Result<Snapshot, Error> {
        blocking::run(self.publisher.publish(entries.into_iter(), &self.outlook, survey))
    }
}

/// A producer that fails with [`ErrorKind::Forked`] once the source has lost any record of `shard` that it holds now or
/// acknowledges later. It notices that even while it is idle, as [`check_producer`] shows.
pub fn strict_producer(
    client: &blocking::Client,
    stream: &str,
    shard: u32,
) -> Result<blocking::Producer, Error> {
    let cluster = &client.0.context.cluster;
    blocking::run(async {
        let access = cluster.look_up(stream).await?;
        cluster.require(Right::Produce, &access.stream.name).await?;
        Producer::open_strict(cluster.clone(), access, ShardId(shard)).await.map(blocking::Producer)
    })
}

/// Fails once the producer is spent.
pub fn check_producer(producer: &blocking::Producer) -> Result<(), Error> {
    producer.0.check()
}

/// A client of the cluster that the producer has last known as the source.
pub fn source_of(producer: &blocking::Producer) -> blocking::Client {
    blocking::Client(Client {
        context: Context { cluster: producer.0.source(), shared: Shared::of_process() },
    })
}

/// Named consumers that open with these options add theirs to `reports`.
pub fn with_reports(options: ConsumerOptions, reports: &Reports) -> ConsumerOptions {
    ConsumerOptions { reports: Some(reports.clone()), ..options }
}

/// Has the next report cover all that the consumer has handed out, without waiting for its next read.
pub fn note_position(consumer: &blocking::Consumer) {
    consumer.0.note_position();
}

/// Tells the clusters how far the consumers have come, and waits a short while for that.
pub fn send_last(reports: &Reports) {
    let sending = reports.send_last();
    if !sending.is_empty() {
        let _ = blocking::run(async { Ok(futures_util::future::join_all(sending).await) });
    }
}

/// Fails if this host cannot read by RDMA.
pub fn check_rdma() -> Result<(), Error> {
    Shared::of_process().rdma_device().require().map(drop)
}

/// A stream's heads and bytes, with no records. It stays in its cluster, and to one history.
pub struct Feed {
    context: Context,
    options: ConsumerOptions,
    fetcher: Mutex<Arc<Fetcher>>,
    pub shards: u32,
}

impl Feed {
    /// `expected` is the cluster and the id of the stream that a consumer has found.
    pub async fn open(
        client: &Client,
        name: &Name,
        expected: (&Name, StreamId),
        via: Via,
        port: Option<Arc<dyn Datagrams>>,
    ) -> Result<Self, Error> {
        let context = client.context.clone();
        let access = context.cluster.access(name, Some(expected.1)).await?;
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
        let shards = access.stream.shards;
        let fetcher = context.attach(access, &options.read_options(), &[], None).await?;
        Ok(Self { context, options, fetcher: Mutex::new(fetcher), shards })
    }

    fn latest(&self) -> Arc<Fetcher> {
        self.fetcher.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    /// Looks the stream up again. It fails with [`ErrorKind::Forked`] once the bytes that it has given may no longer
    /// be the cluster's, or may be mapped by a process whose credential is revoked. It knows nothing of epochs, so it leaves the comparison to those who read from a new feed.
    async fn look_up(&self) -> Result<Arc<Access>, Error> {
        let fetcher = self.latest();
        let access = self.context.cluster.look_up_again(&fetcher.access().stream).await?;
        if !epochs::has_kept_cache(fetcher.access(), &access) {
            let text =
                "a node has left, restarted or opened the stream anew, so the bytes read so far may be stale";
            return Err(Error::new(ErrorKind::Forked, text));
        }
        if access.revocations > fetcher.access().revocations {
            let text = "a credential has been revoked, so every consumer must show its own again";
            return Err(Error::new(ErrorKind::Forked, text));
        }
        Ok(access)
    }

    /// Whether the cluster asks for credentials.
    pub fn has_tickets(&self) -> bool {
        self.latest().access().tickets.current().is_some()
    }

    /// Why its bytes must no longer go to those who have them so far, if a look-up finds a reason.
    pub async fn objection(&self) -> Option<Error> {
        self.look_up()
            .await
            .err()
            .filter(|error| matches!(error.kind(), ErrorKind::Forked | ErrorKind::Denied))
    }

    /// Whether a consumer's proof is that of a current ticket to the stream. It fails unless the feed is as current as
    /// the consumer's own look-up.
    pub async fn admits(&self, hello: &Hello) -> Result<bool, Error> {
        let access = self.look_up().await?;
        if access.incarnation < hello.incarnation {
            return Err(Error::unavailable("the agent's node has yet to open the stream anew"));
        }
        Ok(!self.has_tickets()
            || (access.tickets.current().is_some() && access.tickets.accept(Purpose::Agent, hello.proof)))
    }

    /// The path in use, and why.
    pub fn path(&self) -> String {
        let fetcher = self.latest();
        format!("{}: {}", fetcher.via(), fetcher.why())
    }

    /// With `is_retry`, the cluster may have changed before the fetcher has noticed.
    async fn fetcher(&self, shard: ShardId, is_retry: bool) -> Result<Arc<Fetcher>, Error> {
        let mut fetcher = self.latest();
        if is_retry || fetcher.check().is_err() {
            let access = self.look_up().await?;
            fetcher = self.context.attach(access, &self.options.read_options(), &[], None).await?;
            *self.fetcher.lock().unwrap_or_else(PoisonError::into_inner) = fetcher.clone();
        }
        if !fetcher.is_following(shard) {
            fetcher.follow(&[shard]).await?;
        }
        Ok(fetcher)
    }

    /// A head that covers all that has been acknowledged.
    pub async fn fresh_head(&self, shard: ShardId) -> Result<Head, Error> {
        let mut attempts = Attempts::new(self, shard);
        loop {
            let fetcher = attempts.next().await?;
            match async {
                fetcher.follow(&[shard]).await?;
                fetcher.first_head(shard).await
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
        let fetcher = Attempts::new(self, shard).next().await?;
        let has_changes = || {
            fetcher.head(shard).is_some_and(|head| seen.is_none_or(|seen| seen.progress() != head.progress()))
        };
        let _ = tokio::time::timeout(
            HEARTBEAT_POLL,
            fetcher.wait(&fetcher.interest(&[shard]), false, has_changes),
        )
        .await;
        Ok(fetcher.head(shard))
    }

    /// Fills `out` from the cluster's cache, and what that lacks from the files.
    pub async fn read(&self, shard: ShardId, from: Offset, out: &mut [u8]) -> Result<(), Error> {
        let mut attempts = Attempts::new(self, shard);
        loop {
            let fetcher = attempts.next().await?;
            let stats = &mut ReadStats::default();
            let reading = async {
                let permit = fetcher.cache_permit(out.len()).await;
                let Some(missing) =
                    fetcher.read_cached(shard, from, out, self.options.hedge_after, stats).await
                else {
                    return Ok(());
                };
                drop(permit);
                let out = &mut out[missing.start.since(from)..missing.end.since(from)];
                let _permit = fetcher.miss_permit(shard, out.len()).await?;
                fetcher.read_missed(shard, missing.start, out, stats).await
            };
            let Err(error) = reading.await else { return Ok(()) };
            attempts.failure = Some(error);
        }
    }
}

/// Fetchers to try, for as long as the client is set to retry.
struct Attempts<'a> {
    feed: &'a Feed,
    shard: ShardId,
    retry: RetryPolicy,
    /// Of the last attempt.
    failure: Option<Error>,
}

impl<'a> Attempts<'a> {
    fn new(feed: &'a Feed, shard: ShardId) -> Self {
        Self { feed, shard, retry: RetryPolicy::new(feed.context.cluster.retry_for), failure: None }
    }

    async fn next(&mut self) -> Result<Arc<Fetcher>, Error> {
        loop {
            let is_retry = self.failure.is_some();
            if let Some(error) = self.failure.take() {
                self.retry.back_off(error).await?;
            }
            match self.feed.fetcher(self.shard, is_retry).await {
                Ok(fetcher) => return Ok(fetcher),
                Err(error) => self.failure = Some(error),
            }
        }
    }
}
