//! `tailcast produce`.

use super::{input, layout::LayoutFlags};
use anyhow::{Context, Result, anyhow};
use clap::Args;
use std::{
    io::{self, BufWriter, Write},
    path::PathBuf,
    sync::mpsc,
    time::Duration,
};
use tailcast_api::AdminClient;
use tailcast_client::blocking::{Producer, Receipt};
use tailcast_client::{internal, shard_of};
use tailcast_config::units::parse_duration;
use tailcast_proto::Name;
use tailcast_records::{Incoming, Input, Layout, NotARecord};

/// Receipts that wait to be checked. Beyond this, reading pauses.
const RECEIPTS: usize = 1 << 17;

#[derive(Args)]
pub struct Produce {
    name: Name,
    /// Standard input if absent or `-`
    file: Option<PathBuf>,
    #[command(flatten)]
    pub layout: LayoutFlags,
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

pub fn run(admin: &AdminClient, produce: Produce) -> Result<()> {
    let layout = produce.layout.layout().map_err(anyhow::Error::msg)?;
    let unit = if matches!(layout, Layout::Raw(_)) { "line" } else { "record" };
    let is_csv = |path: &PathBuf| path.extension().is_some_and(|ending| ending.eq_ignore_ascii_case("csv"));
    if unit == "line" && produce.file.as_ref().is_some_and(is_csv) {
        tracing::warn!(
            "each line of the CSV file becomes a record, and its header row too; to send its rows, use --format csv"
        );
    }
    let input =
        input::open(produce.file.as_deref(), layout, produce.layout.encoding).map_err(|error| match error
            .downcast_ref::<io::Error>()
            .map(io::Error::kind)
        {
            Some(io::ErrorKind::NotFound) => anyhow!(
                "{error:#}; name a file, or pipe text in, as in `echo TEXT | tailcast produce {}`",
                produce.name
            ),
            _ => error,
        })?;
    let producer =
        internal::blocking_client(admin).retry_for(produce.retry_for).producer(produce.name.as_str())?;
    // Input is read on its own thread, so that a failure is reported even while the input is silent.
    let (sent, receipts) = mpsc::sync_channel(RECEIPTS);
    let reader = std::thread::spawn(move || {
        let read = send_all(input, produce.shard, &producer, &sent);
        drop(sent);
        read.and(producer.close().map_err(Into::into))
    });
    confirm(&receipts, produce.print_acks, unit)?;
    reader.join().map_err(|_| anyhow!("the thread that reads the input panicked"))?
}

fn send_all(
    mut input: Input,
    shard: Option<u32>,
    producer: &Producer,
    sent: &mpsc::SyncSender<Receipt>,
) -> Result<()> {
    let mut has_warned = false;
    for count in 0u64.. {
        let record = input.read().map_err(|error| {
            let remedy = "; to send JSON documents whole, use --format documents, or --key-field NAME to give them keys";
            let remedy = if error.is::<NotARecord>() { remedy } else { "" };
            anyhow!("{error:#}{remedy}. The {count} records before it are stored, and none after")
        })?;
        let Some(Incoming { shard: own, key, value }) = record else { break };
        if let Some(asked) = shard.or(own).filter(|_| !has_warned) {
            let (actual, why) = match &key {
                Some(key) => (shard_of(key, producer.shards()), "a key chooses its own shard"),
                None => (shard.unwrap_or(asked % producer.shards()), "the stream has fewer shards"),
            };
            has_warned = actual != asked;
            if has_warned {
                tracing::warn!("{} goes to shard {actual} and not {asked}, as {why}", input.place());
            }
        }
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
    let mut out = BufWriter::new(io::stdout().lock());
    let unwritable = "cannot print acknowledgements";
    for line in 1u64.. {
        let ready = receipts.try_recv().ok();
        if !ready.as_ref().is_some_and(Receipt::is_settled) {
            out.flush().context(unwritable)?;
        }
        let Some(receipt) = ready.or_else(|| receipts.recv().ok()) else { break };
        let ack = receipt.durable().with_context(|| match line {
            1 => format!("no {unit} is known to be stored"),
            _ => format!("the {unit}s before {unit} {line} are stored, and the rest may not be"),
        })?;
        if print_acks {
            writeln!(out, "{} {}", ack.shard, ack.sequence).context(unwritable)?;
        }
    }
    Ok(())
}
