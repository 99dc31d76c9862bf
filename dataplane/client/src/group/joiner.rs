//! Joining a group, and opening the shards that the member is given.

use super::{
    GroupOptions,
    assignor::{RANGE, ROUND_ROBIN, assign},
    coordinator::Coordinator,
    session::{PendingCommit, Session},
};
use crate::{
    Consumer, ConsumerOptions, Error, ErrorKind, Start, consumer::chosen_shards, context::Context,
    error::Cause, retry::RetryPolicy, stream_reader::StreamReader,
};
use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};
use tailcast_api::{
    Access,
    consumer_protocol::{self, CONSUMER, Share},
    group::{
        self, Blob, Caller, FetchPositions, GroupErrorKind, GroupPosition, Join, Joined, MemberId, Protocol,
        Round,
    },
};
use tokio::task::JoinSet;

/// A member's share of one round.
pub(super) struct Assignment {
    pub session: Arc<Session>,
    /// `None` if it has no shards.
    pub consumer: Option<Consumer>,
    _heartbeats: JoinSet<()>,
}

impl Assignment {
    /// Of all that has been handed out.
    pub fn pending_commit(&self) -> PendingCommit {
        let positions =
            self.consumer.iter().flat_map(Consumer::positions).map(|(stream, at)| GroupPosition {
                generation: at.generation,
                ..GroupPosition::new(stream.clone(), at.shard, at.sequence)
            });
        self.session.pending(positions.collect())
    }
}

pub(super) struct Joiner {
    context: Context,
    coordinator: Coordinator,
    streams: Vec<String>,
    pub options: GroupOptions,
}

fn milliseconds(time: Duration) -> u32 {
    time.as_millis().try_into().unwrap_or(u32::MAX)
}

impl Joiner {
    pub fn new(context: Context, group: &str, streams: Vec<String>, options: GroupOptions) -> Self {
        let coordinator = Coordinator { cluster: context.cluster.clone(), group: group.into() };
        Self { context, coordinator, streams, options }
    }

    /// `member` is its id in the last round, or empty.
    pub async fn join(&self, mut member: String) -> Result<Assignment, Error> {
        let mut retry = RetryPolicy::new(self.context.cluster.retry_for);
        loop {
            match self.attempt(&mut member).await {
                Err(error) if error.cause == Cause::Reassigned => {}
                Err(error) => retry.back_off(error).await?,
                assignment => return assignment,
            }
        }
    }

    async fn attempt(&self, member: &mut String) -> Result<Assignment, Error> {
        let round = loop {
            match self.coordinator.ask(self.join_call(member)).await? {
                Ok(Joined::Round(round)) => break round,
                Ok(Joined::Id(id)) => *member = id,
                Err(error) if error.kind == GroupErrorKind::UnknownMember => member.clear(),
                Err(error) => return Err(Error::from_group(error)),
            }
        };
        let caller = Caller { member: MemberId { id: member.clone(), instance: None }, round: round.number };
        let assignments = self.assign(&round).await?;
        let sync = group::Sync { caller: caller.clone(), protocol_type: None, protocol: None, assignments };
        let shares =
            consumer_protocol::assigned(&self.coordinator.call(sync).await?.assignment).ok_or_else(|| {
                Error::new(
                    ErrorKind::Refused,
                    "the group's leader has sent no assignment of shards; use another group",
                )
            })?;
        let session = Session::new(self.coordinator.clone(), caller);
        let heartbeats = JoinSet::from_iter([session.clone().heartbeat(self.options.session_timeout)]);
        let consumer = self.open(&session, shares).await;
        if consumer
            .as_ref()
            .is_err_and(|error| error.kind() != ErrorKind::Unavailable && error.cause != Cause::Reassigned)
        {
            session.leave().await;
        }
        Ok(Assignment { consumer: consumer?, session, _heartbeats: heartbeats })
    }

    fn join_call(&self, member: &str) -> Join {
        let subscription = consumer_protocol::subscription(self.streams.iter().map(String::as_str));
        let protocol = |name: &str| Protocol { name: name.into(), subscription: subscription.clone() };
        Join {
            member: MemberId { id: member.into(), instance: None },
            client: self.options.consumer.name.as_deref().unwrap_or("tailcast").into(),
            host: rustix::system::uname().nodename().to_string_lossy().into(),
            session_timeout_ms: milliseconds(self.options.session_timeout),
            rebalance_timeout_ms: milliseconds(self.options.rebalance_timeout),
            protocol_type: CONSUMER.into(),
            protocols: vec![protocol(ROUND_ROBIN), protocol(RANGE)],
            wants_id_first: true,
            can_skip_assignment: false,
        }
    }

    /// Only the leader is told of the members.
    async fn assign(&self, round: &Round) -> Result<Vec<(String, Blob)>, Error> {
        let subscribed =
            |(_, subscription): &(_, Blob)| consumer_protocol::subscribed(subscription).unwrap_or_default();
        let members: Vec<Vec<String>> = round.members.iter().map(subscribed).collect();
        let mut shards = BTreeMap::new();
        for stream in members.iter().flatten().collect::<BTreeSet<_>>() {
            match self.context.cluster.look_up(stream).await {
                Ok(access) => _ = shards.insert(stream.clone(), access.stream.shards),
                // A Kafka member may wait for a topic to be created.
                Err(error) if error.kind() != ErrorKind::Unavailable && !self.streams.contains(stream) => {}
                Err(error) => return Err(error),
            }
        }
        let shares = assign(&round.protocol, &members, &shards);
        let each = round.members.iter().zip(shares);
        Ok(each
            .map(|((member, _), shares)| (member.id.clone(), consumer_protocol::assignment(&shares)))
            .collect())
    }

    async fn open(&self, session: &Arc<Session>, mut shares: Vec<Share>) -> Result<Option<Consumer>, Error> {
        shares.retain(|(_, shards)| !shards.is_empty());
        if shares.is_empty() {
            return Ok(None);
        }
        let committed = self.coordinator.call(FetchPositions).await?;
        session.note_committed(&committed).await;
        let mut streams = Vec::new();
        for (stream, shards) in shares {
            let access = self.context.cluster.look_up(&stream).await?;
            let starts = Some(self.starts(session, &access, &shards, &committed).await?.into());
            streams
                .push((access, ConsumerOptions { starts, ..self.options.consumer.clone().shards(shards) }));
        }
        let consumer = Consumer::of_each(&self.context, streams.clone()).await?;
        for (access, options) in streams.iter().filter(|(access, _)| access.cluster == access.stream.source) {
            self.check_not_ahead(access, options).await?;
        }
        Ok(Some(consumer))
    }

    /// A consumer would wait at a position beyond the source's end, and skip the records that come before it.
    async fn check_not_ahead(&self, access: &Arc<Access>, options: &ConsumerOptions) -> Result<(), Error> {
        let shards = chosen_shards(&access.stream, options)?;
        let fetcher = self.context.attach(access.clone(), &options.read_options(), &shards, None).await?;
        for shard in shards {
            let Some(Start::Sequence(position)) = options.starts.as_ref().map(|it| it[shard.index()]) else {
                continue;
            };
            let end = fetcher.first_head(shard).await?.latest.sequence.0;
            if position > end {
                let text = format!(
                    "group {:?} is at record {position} of shard {} of stream {}, and the source has only {end}; restore \
                     the source's files, or choose where to go on with `tailcast group reset`",
                    self.coordinator.group, shard.0, access.stream.name
                );
                return Err(Error::new(
                    if access.is_recovering { ErrorKind::Unavailable } else { ErrorKind::Refused },
                    text,
                ));
            }
        }
        Ok(())
    }

    /// A start such as the end moves on, so it is committed at once. Otherwise the shard's next reader would skip
    /// what has come meanwhile.
    async fn starts(
        &self,
        session: &Arc<Session>,
        access: &Arc<Access>,
        shards: &[u32],
        committed: &[GroupPosition],
    ) -> Result<Vec<Start>, Error> {
        let stream = &access.stream.name;
        let mut starts = vec![None; access.stream.shards as usize];
        for position in committed.iter().filter(|position| position.stream == *stream) {
            starts.get_mut(position.shard as usize).map(|start| start.insert(position.sequence));
        }
        let start = self.options.consumer.start;
        let is_new = |shard: &u32| start != Start::Oldest && starts.get(*shard as usize) == Some(&None);
        let new: Vec<u32> = shards.iter().copied().filter(is_new).collect();
        if !new.is_empty() {
            let reader = StreamReader::open(&self.context, access.clone()).await?;
            let mut positions = Vec::new();
            for shard in new {
                let sequence = reader.sequence_of(shard, start).await?;
                if access.cluster == access.stream.source && sequence > reader.fresh_extent(shard).await?.end
                {
                    let text = format!(
                        "shard {shard} of stream {stream} has no record {sequence} yet; start the group earlier"
                    );
                    return Err(Error::new(ErrorKind::InvalidInput, text));
                }
                starts[shard as usize] = Some(sequence);
                positions.push(GroupPosition::new(stream.clone(), shard, sequence));
            }
            session.pending(positions).commit().await?;
        }
        Ok(starts.into_iter().map(|sequence| sequence.map_or(Start::Oldest, Start::Sequence)).collect())
    }
}
