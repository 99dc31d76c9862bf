//! `tailcast produce`.

use super::records::{Format, Incoming, Input};
use crate::units::parse_duration;
use anyhow::{Context, Result, anyhow};
use clap::{Args, builder::NonEmptyStringValueParser};
use std::{
    io::{self, BufWriter, Write},
    path::PathBuf,
    sync::mpsc,
    time::Duration,
};
use tailcast_api::Caller;
use tailcast_client::blocking::{Producer, Receipt};
use tailcast_client::internal;
use tailcast_proto::Name;

/// Receipts that wait to be checked. Beyond this, reading pauses.
const RECEIPTS: usize = 1 << 17;

#[derive(Args)]
pub struct Produce {
    name: Name,
    /// Standard input if absent or `-`
    file: Option<PathBuf>,
    /// What `consume` writes in the same format is read back with its keys and shards
    #[arg(long, default_value = "raw")]
    format: Format,
    /// Each line is a key, this text, and the value
    #[arg(long, value_name = "TEXT", value_parser = NonEmptyStringValueParser::new(), conflicts_with = "format")]
    key_separator: Option<String>,
    /// Send records that have no key to this shard [default: the record's own, else each in turn]
    #[arg(long, value_name = "N")]
    shard: Option<u32>,
    /// Print `SHARD SEQUENCE` for each record, in the order of the lines, once it is durable
    #[arg(long)]
    print_acks: bool,
    /// How long to retry through an outage
    #[arg(long, value_name = "DURATION", default_value = "30s", value_parser = parse_duration)]
    retry_for: Duration,
}

pub fn run(caller: &Caller, produce: Produce) -> Result<()> {
    let input = Input::open(produce.file.as_deref(), produce.format, produce.key_separator)?;
    let producer =
        internal::blocking_client(caller).retry_for(produce.retry_for).producer(produce.name.as_str())?;
    // Input is read on its own thread, so that a failure is reported even while the input is silent.
    let (sent, receipts) = mpsc::sync_channel(RECEIPTS);
    let reader = std::thread::spawn(move || {
        let read = send_all(input, produce.shard, &producer, &sent);
        drop(sent);
        read.and(producer.close().map_err(Into::into))
    });
    confirm(&receipts, produce.print_acks, if produce.format == Format::Raw { "line" } else { "record" })?;
    reader.join().map_err(|_| anyhow!("the thread that reads the input panicked"))?
}

fn send_all(
    mut input: Input,
    shard: Option<u32>,
    producer: &Producer,
    sent: &mpsc::SyncSender<Receipt>,
) -> Result<()> {
    for count in 0u64.. {
        let record = input.next().map_err(|error| {
            anyhow!("{error:#}. The {count} records before it are stored, and none after")
        })?;
        let Some(Incoming { shard: own, key, value }) = record else { break };
        let receipt = match (key, value, shard.or(own.map(|own| own % producer.shards()))) {
            (Some(key), Some(value), _) => producer.send_keyed(&key, &value),
            (Some(key), None, _) => producer.delete(&key),
            (None, value, Some(shard)) => producer.send_to(shard, &value.unwrap_or_default()),
            (None, value, None) => producer.send(&value.unwrap_or_default()),
        };
        sent.send(receipt?)?;
    }
    Ok(())
}

fn confirm(receipts: &mpsc::Receiver<Receipt>, print_acks: bool, unit: &str) -> Result<()> {
    let (mut out, unwritable) = (BufWriter::new(io::stdout().lock()), "cannot print acknowledgements");
    for line in 1u64.. {
        let ready = receipts.try_recv().ok();
        if !ready.as_ref().is_some_and(Receipt::is_settled) {
            out.flush().context(unwritable)?;
        }
        let Some(receipt) = ready.or_else(|| receipts.recv().ok()) else { break };
        let ack = receipt.durable().with_context(|| {
            format!("the {unit}s before {unit} {line} are stored, and the rest may not be")
        })?;
        if print_acks {
            writeln!(out, "{} {}", ack.shard, ack.sequence).context(unwritable)?;
        }
    }
    Ok(())
}
