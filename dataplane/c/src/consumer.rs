//! The handle of a consumer, which reads alone or as a member of a group.

use crate::{
    checkpoint::Checkpoint,
    client::Client,
    handles::{self, Handle},
    options::{ConsumerOptions, Start, number_of, timeout},
    pointers::{Text, out},
    record::{Batch, Lender},
    status::{Failure, Status, call},
};
use std::{
    mem::MaybeUninit,
    sync::{Arc, Mutex, TryLockError},
    time::Duration,
};
use tailcast_client::{self as rust, blocking};

/// Reads each of its shards in order. Any thread may use it, but only one at a time: a second gets
/// TAILCAST_INVALID_INPUT.
pub struct Consumer(Mutex<State>);

struct State {
    reader: Reader,
    lender: Lender,
}

enum Reader {
    Alone(blocking::Consumer),
    Member(blocking::GroupConsumer),
}

impl Handle for Consumer {
    const NAME: &str = "consumer";
}

impl Consumer {
    fn new(reader: Reader) -> Self {
        Self(Mutex::new(State { reader, lender: Lender::default() }))
    }
}

impl Reader {
    fn next_batch(
        &mut self,
        most: usize,
        limit: Option<Duration>,
    ) -> Result<Option<rust::Batch<'_>>, rust::Error> {
        match (self, limit) {
            (Self::Alone(consumer), None) => consumer.next_batch(most),
            (Self::Alone(consumer), Some(limit)) => consumer.next_batch_timeout(most, limit),
            (Self::Member(member), None) => member.next_batch(most),
            (Self::Member(member), Some(limit)) => member.next_batch_timeout(most, limit),
        }
    }
}

fn busy() -> Failure {
    Failure::invalid("another thread is using the consumer; use it from one at a time")
}

fn with_state<T>(
    consumer: *const Consumer,
    work: impl FnOnce(&mut State) -> Result<T, Failure>,
) -> Result<T, Failure> {
    match handles::get(consumer)?.0.try_lock() {
        Ok(mut state) => work(&mut state),
        Err(TryLockError::WouldBlock) => Err(busy()),
        Err(TryLockError::Poisoned(_)) => Err(Failure::new(
            Status::Internal,
            "the consumer has met a bug before; free it, and open another",
        )),
    }
}

fn with_alone<T>(
    consumer: *const Consumer,
    work: impl FnOnce(&mut blocking::Consumer) -> Result<T, Failure>,
) -> Result<T, Failure> {
    with_state(consumer, |state| match &mut state.reader {
        Reader::Alone(consumer) => work(consumer),
        Reader::Member(_) => {
            Err(Failure::invalid("a member of a group cannot do that; open a consumer of its own"))
        }
    })
}

fn names(streams: &Text) -> Result<Vec<&str>, Failure> {
    Ok(streams.get("list of streams")?.split(',').map(str::trim).collect())
}

/// Opens a consumer of `streams`, which is a name, or several with commas between them. `options` may be null.
#[unsafe(no_mangle)]
pub extern "C" fn tailcast_consumer_open(
    client: *const Client,
    streams: Text,
    options: Option<&ConsumerOptions>,
    consumer: Option<&mut MaybeUninit<*mut Consumer>>,
) -> Status {
    let open = || {
        let options = ConsumerOptions::for_consumer(options)?;
        Ok(Consumer::new(Reader::Alone(handles::get(client)?.get().consumer_of(&names(&streams)?, options)?)))
    };
    call(|| handles::create(consumer, open))
}

/// Joins a group, whose name has 1 to 1,000 bytes, and returns once the consumer has its share of the shards. The
/// cluster keeps the group's positions. A batch counts as dealt with once the next is asked for.
#[unsafe(no_mangle)]
pub extern "C" fn tailcast_consumer_join(
    client: *const Client,
    group: Text,
    streams: Text,
    options: Option<&ConsumerOptions>,
    consumer: Option<&mut MaybeUninit<*mut Consumer>>,
) -> Status {
    let join = || {
        let options = ConsumerOptions::for_group(options)?;
        let member =
            handles::get(client)?.get().group_consumer(group.get("group")?, &names(&streams)?, options)?;
        Ok(Consumer::new(Reader::Member(member)))
    };
    call(|| handles::create(consumer, join))
}

/// Waits for a record, and lends it with those after it that have been read already, from 1 to `most` in all. The batch
/// and all that it points to stay as they are until the consumer's next batch, seek, close or free, even if a node dies.
/// After any status but TAILCAST_OK the batch is empty.
#[unsafe(no_mangle)]
pub extern "C" fn tailcast_consumer_next_batch(
    consumer: *mut Consumer,
    most: usize,
    timeout_ms: i64,
    batch: Option<&mut MaybeUninit<Batch>>,
) -> Status {
    let batch = out(batch, "batch").map(|batch| batch.write(Batch::of(&[])));
    call(|| {
        let batch = batch?;
        if most == 0 {
            return Err(Failure::invalid("a batch of no records was asked for; ask for 1 or more"));
        }
        with_state(consumer, |State { reader, lender }| {
            let ended =
                || Failure::new(Status::End, "the consumer has reached its heads, and does not follow");
            *batch = lender.lend(reader.next_batch(most, timeout(timeout_ms)?)?.ok_or_else(ended)?);
            Ok(())
        })
    })
}

/// Goes to `start` in each of the consumer's shards. After a failure it is where it was. Not for a member of a group.
#[unsafe(no_mangle)]
pub extern "C" fn tailcast_consumer_seek(consumer: *mut Consumer, start: Start) -> Status {
    call(|| with_alone(consumer, |consumer| Ok(consumer.seek(start.get()?)?)))
}

/// The same for one shard. The consumer keeps its place in the others.
#[unsafe(no_mangle)]
pub extern "C" fn tailcast_consumer_seek_shard(
    consumer: *mut Consumer,
    stream: Text,
    shard: u32,
    start: Start,
) -> Status {
    call(|| {
        with_alone(consumer, |consumer| {
            Ok(consumer.seek_shard(stream.get("stream")?, shard, start.get()?)?)
        })
    })
}

/// Makes a checkpoint of the place after the last batch, which you must free. Not for a member of a group.
#[unsafe(no_mangle)]
pub extern "C" fn tailcast_consumer_checkpoint(
    consumer: *const Consumer,
    checkpoint: Option<&mut MaybeUninit<*mut Checkpoint>>,
) -> Status {
    let make = || with_alone(consumer, |consumer| Ok(Checkpoint::new(consumer.checkpoint())));
    call(|| handles::create(checkpoint, make))
}

/// Says which path the consumer reads by, as one of TAILCAST_VIA_*. Not for a member of a group.
#[unsafe(no_mangle)]
pub extern "C" fn tailcast_consumer_via(
    consumer: *const Consumer,
    via: Option<&mut MaybeUninit<u32>>,
) -> Status {
    call(|| {
        out(via, "path")?.write(with_alone(consumer, |consumer| Ok(number_of(consumer.via())))?);
        Ok(())
    })
}

/// Makes a member's positions after its last batch durable. It gives TAILCAST_REFUSED if the group has passed the shards
/// on meanwhile, and the member can then go on reading.
#[unsafe(no_mangle)]
pub extern "C" fn tailcast_consumer_commit(consumer: *mut Consumer) -> Status {
    call(|| {
        with_state(consumer, |state| match &mut state.reader {
            Reader::Member(member) => Ok(member.commit()?),
            Reader::Alone(_) => {
                Err(Failure::invalid("the consumer is in no group; store its checkpoint instead"))
            }
        })
    })
}

/// `None` unless it is a sound member of a group.
fn take_member(consumer: *const Consumer) -> Result<Option<blocking::GroupConsumer>, Failure> {
    let consumer = Arc::into_inner(handles::take(consumer)?).ok_or_else(busy)?;
    match consumer.0.into_inner() {
        Ok(State { reader: Reader::Member(member), .. }) => Ok(Some(member)),
        _ => Ok(None),
    }
}

/// Frees a consumer, whatever the status. A member first commits its last batch, unless it commits by hand, and leaves.
#[unsafe(no_mangle)]
pub extern "C" fn tailcast_consumer_close(consumer: *mut Consumer) -> Status {
    call(|| Ok(take_member(consumer)?.map_or(Ok(()), blocking::GroupConsumer::close)?))
}

/// Frees a consumer. A member leaves with no commit, so the records since its last one are read again.
#[unsafe(no_mangle)]
pub extern "C" fn tailcast_consumer_free(consumer: *mut Consumer) -> Status {
    call(|| {
        if !consumer.is_null() {
            take_member(consumer)?.into_iter().for_each(blocking::GroupConsumer::leave);
        }
        Ok(())
    })
}
