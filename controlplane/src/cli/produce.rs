//! `tailcast produce`.

use crate::units::parse_duration;
use anyhow::{Context, Result, anyhow, ensure};
use clap::Args;
use std::{
    fs::File,
    io::{self, BufRead, BufReader, BufWriter, Read, Write},
    path::PathBuf,
    sync::mpsc,
    time::Duration,
};
use tailcast_client::{
    MAX_RECORD_BYTES,
    blocking::{Client, Producer, Receipt},
};
use tailcast_proto::Name;

/// Receipts that wait to be checked. Beyond this, reading pauses.
const RECEIPTS: usize = 1 << 17;

#[derive(Args)]
pub struct Produce {
    name: Name,
    /// Standard input if absent or `-`
    file: Option<PathBuf>,
    /// Print `SHARD SEQUENCE` for each record, in the order of the lines, once it is durable
    #[arg(long)]
    print_acks: bool,
    /// How long to retry through an outage
    #[arg(long, value_name = "DURATION", default_value = "30s", value_parser = parse_duration)]
    retry_for: Duration,
}

pub fn run(server: &str, produce: Produce) -> Result<()> {
    let (input, label): (Box<dyn Read + Send>, _) = match produce.file.filter(|path| path.as_os_str() != "-")
    {
        Some(path) => (
            Box::new(File::open(&path).with_context(|| format!("cannot open {}", path.display()))?),
            path.display().to_string(),
        ),
        None => (Box::new(io::stdin()), "standard input".into()),
    };
    let producer = Client::new(server)?.retry_for(produce.retry_for).producer(produce.name.as_str())?;
    // Input is read on its own thread, so that a failure is reported even while the input is silent.
    let (sent, receipts) = mpsc::sync_channel(RECEIPTS);
    let reader = std::thread::spawn(move || {
        let read = send_lines(BufReader::with_capacity(1 << 18, input), &label, &producer, &sent);
        drop(sent);
        read.and(producer.close().map_err(Into::into))
    });
    confirm(&receipts, produce.print_acks)?;
    reader.join().map_err(|_| anyhow!("the thread that reads the input panicked"))?
}

fn send_lines(
    mut input: impl BufRead,
    label: &str,
    producer: &Producer,
    sent: &mpsc::SyncSender<Receipt>,
) -> Result<()> {
    let unreadable = || format!("cannot read {label}");
    ensure!(
        !is_utf16_text(input.fill_buf().with_context(unreadable)?),
        "{label} is UTF-16 text, whose characters would be cut apart at newline bytes; convert it with `iconv -f UTF-16 -t UTF-8`"
    );
    let mut line = Vec::new();
    for number in 1u64.. {
        line.clear();
        if (&mut input)
            .take(MAX_RECORD_BYTES as u64 + 1)
            .read_until(b'\n', &mut line)
            .with_context(unreadable)?
            == 0
        {
            break;
        }
        let record = line.strip_suffix(b"\n").unwrap_or(&line);
        ensure!(
            record.len() <= MAX_RECORD_BYTES,
            "line {number} of {label} is over the record limit of 32 MiB; split it. The {} lines before it are stored, and none after",
            number - 1
        );
        sent.send(producer.send(record)?)?;
    }
    Ok(())
}

/// A byte-order mark alone could be binary data, so this also looks for a newline in that encoding.
fn is_utf16_text(start: &[u8]) -> bool {
    let newline = match start {
        [0xff, 0xfe, ..] => [b'\n', 0],
        [0xfe, 0xff, ..] => [0, b'\n'],
        _ => return false,
    };
    start.chunks(2).any(|unit| unit == newline)
}

fn confirm(receipts: &mpsc::Receiver<Receipt>, print_acks: bool) -> Result<()> {
    let (mut out, unwritable) = (BufWriter::new(io::stdout().lock()), "cannot print acknowledgements");
    for line in 1u64.. {
        let ready = receipts.try_recv().ok();
        if !ready.as_ref().is_some_and(Receipt::is_settled) {
            out.flush().context(unwritable)?;
        }
        let Some(receipt) = ready.or_else(|| receipts.recv().ok()) else { break };
        let ack = receipt
            .durable()
            .with_context(|| format!("the lines before line {line} are stored, and the rest may not be"))?;
        if print_acks {
            writeln!(out, "{} {}", ack.shard, ack.sequence).context(unwritable)?;
        }
    }
    Ok(())
}
