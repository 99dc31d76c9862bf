//! The handles of a table and of a list of its entries.

use crate::{
    client::Client,
    handles::{self, Handle},
    options::{ConsumerOptions, timeout},
    pointers::{Buffer, Bytes, Text, out},
    status::{Failure, Status, call},
};
use std::{mem::MaybeUninit, sync::Arc};
use tailcast_client::blocking;

/// A stream's keys and their newest values, in memory and kept current. Threads may share it.
pub struct Table(blocking::Table);

type Kept = (Arc<[u8]>, Arc<[u8]>);

/// The entries of a table at one moment. They never change. Threads may share them.
pub struct Entries {
    lent: Vec<Entry>,
    _kept: Vec<Kept>,
}

/// A key and its value.
#[repr(C)]
pub struct Entry {
    key: Bytes,
    value: Bytes,
}

impl Handle for Table {
    const NAME: &str = "table";
}

impl Handle for Entries {
    const NAME: &str = "list of entries";
}

/// Loads a table, and returns once it has all that the cluster has. `options` may be null, and their start does not count.
#[unsafe(no_mangle)]
pub extern "C" fn tailcast_table_open(
    client: *const Client,
    stream: Text,
    options: Option<&ConsumerOptions>,
    table: Option<&mut MaybeUninit<*mut Table>>,
) -> Status {
    let open = || {
        let options = ConsumerOptions::for_consumer(options)?;
        Ok(Table(handles::get(client)?.get().table(stream.get("stream")?, options)?))
    };
    call(|| handles::create(table, open))
}

/// Copies the key's value to `buffer`, and sets `size` to its size. It gives TAILCAST_NOT_FOUND if there is none. With
/// TAILCAST_TOO_SMALL it sets only the size.
#[unsafe(no_mangle)]
pub extern "C" fn tailcast_table_get(
    table: *const Table,
    key: Bytes,
    buffer: Buffer,
    size: Option<&mut MaybeUninit<usize>>,
) -> Status {
    call(|| {
        let size = out(size, "size")?.write(0);
        let value = handles::get(table)?.0.get(key.get("key")?);
        let value = value.ok_or_else(|| Failure::new(Status::NotFound, "the table has no such key"))?;
        *size = value.len();
        if buffer.fill(&value)? {
            return Ok(());
        }
        Err(Failure::new(
            Status::TooSmall,
            &format!("the value has {size} bytes; pass a buffer that holds them"),
        ))
    })
}

/// Waits until the table reflects the record with this shard and sequence, such as one that was just acknowledged.
#[unsafe(no_mangle)]
pub extern "C" fn tailcast_table_reach(
    table: *const Table,
    shard: u32,
    sequence: u64,
    timeout_ms: i64,
) -> Status {
    call(|| {
        let limit = timeout(timeout_ms)?.unwrap_or(std::time::Duration::MAX);
        Ok(handles::get(table)?.0.reach_timeout(shard, sequence, limit)?)
    })
}

/// Fails once the table has stopped following its stream, as after a long outage. It keeps its last state.
#[unsafe(no_mangle)]
pub extern "C" fn tailcast_table_check(table: *const Table) -> Status {
    call(|| Ok(handles::get(table)?.0.check()?))
}

/// Lists the table as it is now, in no order. `items` and `count` describe the list until you free `entries`.
#[unsafe(no_mangle)]
pub extern "C" fn tailcast_table_list(
    table: *const Table,
    entries: Option<&mut MaybeUninit<*mut Entries>>,
    items: Option<&mut MaybeUninit<*const Entry>>,
    count: Option<&mut MaybeUninit<usize>>,
) -> Status {
    let list = || {
        let kept = handles::get(table)?.0.entries();
        let lend =
            |(key, value): &Kept| Entry { key: Bytes::lend(Some(key)), value: Bytes::lend(Some(value)) };
        let lent: Vec<Entry> = kept.iter().map(lend).collect();
        out(count, "count")?.write(lent.len());
        let entries = Entries { lent, _kept: kept };
        out(items, "items")?.write(entries.lent.as_ptr());
        Ok(entries)
    };
    call(|| handles::create(entries, list))
}

/// Frees a list of entries.
#[unsafe(no_mangle)]
pub extern "C" fn tailcast_entries_free(entries: *mut Entries) -> Status {
    call(|| handles::free(entries))
}

/// Frees a table. Its lists of entries stay valid.
#[unsafe(no_mangle)]
pub extern "C" fn tailcast_table_free(table: *mut Table) -> Status {
    call(|| handles::free(table))
}
