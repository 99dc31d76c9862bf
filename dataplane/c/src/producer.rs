//! The handles of producers and their receipts.

use crate::{
    client::Client,
    handles::{self, Handle},
    options::timeout,
    pointers::{Text, out},
    record::Record,
    status::{Failure, Status, call},
};
use std::{mem::MaybeUninit, sync::Arc};
use tailcast_client::blocking;

/// Appends records to a stream. Each shard stores them once and in order, through retries and restarts. After a failure
/// other than TAILCAST_INVALID_INPUT or TAILCAST_TIMED_OUT it is spent. Threads may share it.
pub struct Producer(blocking::Producer);

/// A record on its way. Threads may share it.
pub struct Receipt(blocking::Receipt);

/// Where a durable record lies.
#[repr(C)]
pub struct Ack {
    sequence: u64,
    shard: u32,
}

impl Handle for Producer {
    const NAME: &str = "producer";
}

impl Handle for Receipt {
    const NAME: &str = "receipt";
}

/// Opens a producer. The client's cluster must be the stream's source.
#[unsafe(no_mangle)]
pub extern "C" fn tailcast_producer_open(
    client: *const Client,
    stream: Text,
    producer: Option<&mut MaybeUninit<*mut Producer>>,
) -> Status {
    call(|| {
        handles::create(producer, || {
            Ok(Producer(handles::get(client)?.get().producer(stream.get("stream")?)?))
        })
    })
}

/// Copies a record and queues it. It waits only while 64 MiB are not yet durable. Records without a key or a shard go
/// to the shards in turn. If `receipt` is not null, it gets a handle that you must free.
#[unsafe(no_mangle)]
pub extern "C" fn tailcast_producer_send(
    producer: *mut Producer,
    record: Option<&Record>,
    receipt: Option<&mut MaybeUninit<*mut Receipt>>,
) -> Status {
    let send = || {
        let record = record.ok_or_else(|| Failure::invalid("the record is null; pass its address"))?;
        Ok(Receipt(handles::get(producer)?.0.send_record(&record.to_send()?)?))
    };
    call(|| if receipt.is_some() { handles::create(receipt, send) } else { send().map(drop) })
}

/// Waits until every record sent so far is durable.
#[unsafe(no_mangle)]
pub extern "C" fn tailcast_producer_flush(producer: *mut Producer, timeout_ms: i64) -> Status {
    call(|| {
        let producer = &handles::get(producer)?.0;
        Ok(timeout(timeout_ms)?.map_or_else(|| producer.flush(), |limit| producer.flush_timeout(limit))?)
    })
}

/// Flushes, and frees the producer whether that succeeds or not.
#[unsafe(no_mangle)]
pub extern "C" fn tailcast_producer_close(producer: *mut Producer) -> Status {
    call(|| {
        let producer = Arc::try_unwrap(handles::take(producer)?);
        Ok(producer.map_or_else(|shared| shared.0.clone(), |only| only.0).close()?)
    })
}

/// Frees a producer at once. Its records stay on their way for as long as the process lives.
#[unsafe(no_mangle)]
pub extern "C" fn tailcast_producer_free(producer: *mut Producer) -> Status {
    call(|| handles::free(producer))
}

/// Waits until the record is durable, and says where it lies.
#[unsafe(no_mangle)]
pub extern "C" fn tailcast_receipt_wait(
    receipt: *const Receipt,
    timeout_ms: i64,
    ack: Option<&mut MaybeUninit<Ack>>,
) -> Status {
    call(|| {
        let ack = out(ack, "acknowledgement")?;
        let receipt = &handles::get(receipt)?.0;
        let durable =
            timeout(timeout_ms)?.map_or_else(|| receipt.durable(), |limit| receipt.durable_timeout(limit))?;
        ack.write(Ack { sequence: durable.sequence, shard: durable.shard });
        Ok(())
    })
}

/// Frees a receipt. Its record stays on its way.
#[unsafe(no_mangle)]
pub extern "C" fn tailcast_receipt_free(receipt: *mut Receipt) -> Status {
    call(|| handles::free(receipt))
}
