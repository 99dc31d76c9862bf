//! Producing. Whatever `acks` a client asks for, its records are durable before they are acknowledged or can be read.

use super::{
    appends::Appends,
    caller::{Caller, shard_of},
};
use crate::{
    code::{Code, Failure, text_of},
    limits,
    messages::{Header, data::*},
    records::decode,
    wire::Segments,
};
use std::{sync::atomic::Ordering::Relaxed, time::Duration};
use tailcast_api::Definition;
use tailcast_client::internal::durable_run;
use tailcast_trust::Right;
use tokio::{
    task::JoinHandle,
    time::{Instant, timeout_at},
};

/// The first version whose batches have format 2.
const FIRST_VERSION: i16 = 3;
/// A request that names a shorter timeout gets this.
const LEAST_TIMEOUT: Duration = Duration::from_secs(1);
/// What a batch costs besides its bytes while it waits.
const OVERHEAD_BYTES: usize = 1024;

/// It gives the offset of the batch's first record.
type Storing = JoinHandle<Result<u64, Failure>>;

pub fn no_transactions(caller: &Caller) -> Failure {
    let failure = Failure::no_transactions();
    caller.report("use a transaction", &failure);
    failure
}

/// Ids are random, so no node needs to know of another's, in this cluster or elsewhere.
pub fn init_producer_id(caller: &Caller, request: &InitProducerId) -> InitProducerIdResponse {
    match (&request.transactional_id, getrandom::u64()) {
        (Some(_), _) => InitProducerIdResponse { code: no_transactions(caller).code, ..Default::default() },
        (None, Ok(random)) => {
            InitProducerIdResponse { producer: (random >> 1) as i64, epoch: 0, ..Default::default() }
        }
        (None, Err(_)) => {
            InitProducerIdResponse { code: Code::COORDINATOR_LOAD_IN_PROGRESS, ..Default::default() }
        }
    }
}

fn check(request: &Produce, version: i16) -> Result<(), Failure> {
    match request {
        _ if version < FIRST_VERSION => Err(Code::UNSUPPORTED_VERSION
            .because("its records have an old format; use a client for Kafka 0.11 or later")),
        Produce { acks: -1..=1, .. } => Ok(()),
        _ => Err(Code::INVALID_REQUIRED_ACKS.because("`acks` is 0, 1 or all")),
    }
}

/// Queues the batches behind the connection's earlier ones, and returns the wait for the response.
pub async fn begin(
    caller: Caller,
    appends: &mut Appends,
    header: Header,
    request: Produce,
) -> impl Future<Output = Result<Segments, String>> + use<> {
    let deadline =
        Instant::now() + Duration::from_millis(request.timeout_ms.max(0) as u64).max(LEAST_TIMEOUT);
    let checked = check(&request, header.version);
    let mut budget = limits::EXPANDED_REQUEST_BYTES;
    let mut topics = Vec::new();
    for topic in request.topics {
        let stream = checked.clone().and(caller.topic(&topic.name, Some(Right::Produce)).await);
        let mut partitions = Vec::new();
        for partition in topic.partitions {
            partitions
                .push((partition.index, store(&caller, appends, &stream, partition, &mut budget).await));
        }
        topics.push((topic.name, stream.as_ref().map_or(-1, log_start), partitions));
    }
    async move {
        let mut response = ProduceResponse::default();
        for (name, log_start, storing) in topics {
            let mut partitions = Vec::new();
            for (index, storing) in storing {
                let result = await_stored(storing, deadline).await;
                if let Err(failure) = &result {
                    caller.report(&format!("produce to {name}"), failure);
                }
                partitions.push(ProducedPartition {
                    index,
                    code: Code::of(&result),
                    message: text_of(&result),
                    base_offset: result.map_or(-1, |offset| offset as i64),
                    log_start,
                    ..Default::default()
                });
            }
            response.topics.push(ProducedTopic { name, partitions });
        }
        let mut partitions = response.topics.iter().flat_map(|topic| &topic.partitions);
        match (request.acks, partitions.find_map(|partition| partition.message.as_ref())) {
            // Such a client takes no response, and learns of a failure only in this way.
            (0, Some(why)) => Err(why.clone()),
            (0, None) => Ok(Segments::default()),
            _ => Ok(header.respond(&response)),
        }
    }
}

/// An owner's answer does not say where its shard begins, so that is unknown for a stream that drops records.
fn log_start(stream: &Definition) -> i64 {
    if stream.retain_bytes.or(stream.retain_age_ms).is_some() || stream.has_companion { -1 } else { 0 }
}

async fn store(
    caller: &Caller,
    appends: &mut Appends,
    stream: &Result<Definition, Failure>,
    partition: ProducePartition,
    budget: &mut usize,
) -> Result<Storing, Failure> {
    let (stream, shard) = shard_of(stream, partition.index, -1)?;
    let append = decode(&partition.records, stream.compression.get(), budget)?;
    // The connection has booked the bytes as they came, and what counts is what is stored.
    caller.login.book(append.records.len().saturating_sub(partition.records.len()));
    let count = append.count;
    let broker = caller.broker.clone();
    let room = broker
        .unacknowledged
        .clone()
        .acquire_many_owned((append.records.len() + OVERHEAD_BYTES) as u32)
        .await;
    let receipt = appends.send(&broker, stream, shard, append).await?;
    // The records take their room until they are settled, even if their client has gone.
    Ok(tokio::spawn(async move {
        let run = durable_run(&receipt).await?;
        drop(room);
        broker.counters.produced_records.fetch_add(count, Relaxed);
        if run.count < count {
            // Clients take this for a success without offsets.
            return Err(
                Code::DUPLICATE_SEQUENCE_NUMBER.because("the batch is stored, and a crash has cut it in two")
            );
        }
        Ok(run.sequence.0)
    }))
}

async fn await_stored(storing: Result<Storing, Failure>, deadline: Instant) -> Result<u64, Failure> {
    match timeout_at(deadline, storing?).await {
        Ok(Ok(result)) => result,
        _ => Err(Code::REQUEST_TIMED_OUT
            .because("the records are not durable yet; see `tailcast status` at the source")),
    }
}
