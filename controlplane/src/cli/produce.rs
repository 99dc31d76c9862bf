//! `tailcast produce`.

use super::{input, layout::LayoutFlags, signals};
use anyhow::{Context, Result, anyhow, ensure};
use clap::Args;
use std::{
    io::{self, BufWriter, Write},
    path::PathBuf,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
        mpsc,
    },
    time::Duration,
};
use tailcast_api::AdminClient;
use tailcast_client::blocking::{Producer, Receipt};
use tailcast_client::{NewRecord, internal, shard_of};
use tailcast_config::units::parse_duration;
use tailcast_proto::Name;
use tailcast_records::{Input, Layout, NotARecord};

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
    /// Send a record that names its shard to that one even if it has a key, as when Kafka clients have chosen the shards
    #[arg(long, conflicts_with = "shard")]
    keep_shards: bool,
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
    let stored = Arc::new(AtomicU64::new(0));
    signals::report_on_signal({
        let stored = stored.clone();
        move || describe_stored(stored.load(Ordering::Relaxed), unit)
    })?;
    // Input is read on its own thread, so that a failure is reported even while the input is silent.
    let (sent, receipts) = mpsc::sync_channel(RECEIPTS);
    let reader = std::thread::spawn(move || {
        let read = send_all(input, produce.shard, produce.keep_shards, &producer, &sent);
        drop(sent);
        read.and(producer.close().map_err(Into::into))
    });
    confirm(&receipts, &stored, produce.print_acks, unit)?;
    reader.join().map_err(|_| anyhow!("the thread that reads the input panicked"))?
}

fn send_all(
    mut input: Input,
    shard: Option<u32>,
    keep_shards: bool,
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
        let Some(record) = record else { break };
        let shards = producer.shards();
        let actual = match (&record.key, record.shard) {
            (_, Some(own)) if keep_shards => {
                ensure!(
                    own < shards,
                    "{} names shard {own}, but the stream has only {shards}; use a stream with as many shards as the records came from, or leave out --keep-shards. The {count} records before it are stored, and none after",
                    input.place()
                );
                Some(own)
            }
            (Some(key), _) => Some(shard_of(key, shards)),
            (None, own) => shard.or(own.map(|own| own % shards)),
        };
        if let Some((actual, asked)) =
            actual.zip(shard.or(record.shard)).filter(|(actual, asked)| actual != asked)
            && !std::mem::replace(&mut has_warned, true)
        {
            let why = match record.key {
                Some(_) if shard.is_none() && asked < shards => {
                    "a key chooses its own shard; to keep the records' shards, use --keep-shards"
                }
                Some(_) => "a key chooses its own shard",
                None => "the stream has fewer shards",
            };
            tracing::warn!("{} goes to shard {actual} and not {asked}, as {why}", input.place());
        }
        let record = actual.into_iter().fold(record.to_new_record(), NewRecord::shard);
        sent.send(producer.send_record(&record)?)?;
    }
    Ok(())
}

/// What was sent and not acknowledged may be stored even after the command has ended.
fn describe_stored(count: u64, unit: &str) -> String {
    match count {
        0 => format!("no {unit} is known to be stored"),
        _ => format!("the {unit}s before {unit} {} are stored, and the rest may not be", count + 1),
    }
}

/// Counts the acknowledged records in `stored`.
fn confirm(
    receipts: &mpsc::Receiver<Receipt>,
    stored: &AtomicU64,
    print_acks: bool,
    unit: &str,
) -> Result<()> {
    let mut out = BufWriter::new(io::stdout().lock());
    let unwritable = "cannot print acknowledgements";
    for count in 0u64.. {
        let ready = receipts.try_recv().ok();
        if !ready.as_ref().is_some_and(Receipt::is_settled) {
            out.flush().context(unwritable)?;
        }
        let Some(receipt) = ready.or_else(|| receipts.recv().ok()) else { break };
        let ack = receipt.durable().with_context(|| describe_stored(count, unit))?;
        stored.store(count + 1, Ordering::Relaxed);
        if print_acks {
            writeln!(out, "{} {}", ack.shard, ack.sequence).context(unwritable)?;
        }
    }
    Ok(())
}
