//! `tailcast consume`.

use super::{checkpoint::Saver, output};
use crate::units::{parse_duration, parse_size};
use anyhow::Result;
use base64::{Engine, engine::general_purpose::STANDARD};
use clap::{Args, ValueEnum};
use serde::Serialize;
use std::{
    borrow::Cow,
    fs::File,
    io::{self, BufWriter, Write},
    os::fd::AsFd,
    path::PathBuf,
    sync::{Arc, Mutex, PoisonError},
    time::{Duration, Instant, SystemTime},
};
use tailcast_client::{
    Checkpoint, ConsumerOptions, Record, Start, Via,
    blocking::{Client, Consumer},
};
use tailcast_proto::Name;
use tokio::signal::unix::{SignalKind, signal};

/// Held while records are being written, so that a signal ends the output between two of them.
static WRITING: Mutex<()> = Mutex::new(());

#[derive(Args)]
pub struct Consume {
    /// Several streams take turns
    #[arg(value_name = "NAME", required = true)]
    names: Vec<Name>,
    /// Where to begin in each shard. A time is like 2026-01-31T12:00:00Z, or 10m for ten minutes ago
    #[arg(long, value_name = "start|end|SEQUENCE|TIME", default_value = "start", value_parser = start)]
    from: Start,
    /// Read only these shards
    #[arg(long, value_name = "N,...", value_delimiter = ',')]
    shard: Option<Vec<u32>>,
    /// Stop after this many records
    #[arg(long, value_name = "N")]
    count: Option<u64>,
    /// Stop at the heads found on starting
    #[arg(long)]
    no_follow: bool,
    /// Go on from this file if it exists, and keep it up to date. It is valid in every cluster
    #[arg(long, value_name = "FILE")]
    checkpoint: Option<PathBuf>,
    /// Move to the nearest current cluster once this one has been down or stale for this long
    #[arg(long, value_name = "DURATION", default_value = "5s", value_parser = parse_duration)]
    failover_after: Duration,
    /// Stay in this cluster
    #[arg(long, conflicts_with = "failover_after")]
    no_failover: bool,
    #[arg(long, default_value = "raw")]
    format: Format,
    /// The path to read by
    #[arg(long, default_value = "auto")]
    via: Path,
    /// The agent's socket [default: TAILCAST_AGENT, else where `tailcast agent` listens]
    #[arg(long, value_name = "PATH")]
    agent: Option<PathBuf>,
    /// Poll the heads at this interval instead of watching them
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    poll: Option<Duration>,
    /// How long to retry through an outage [default: without limit, or 30s with --no-follow]
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    retry_for: Option<Duration>,
    /// Read at most this much a second [default: 512MiB, not counting shared memory]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    max_rate: Option<u64>,
    /// At the end, print to standard error the path in use, why, and what each path served, as JSON
    #[arg(long)]
    stats: bool,
}

#[derive(Clone, Copy, ValueEnum)]
enum Format {
    /// The record's bytes
    Raw,
    /// An object with shard, sequence, time, key and value, and with stream if there are several
    Json,
}

#[derive(Clone, Copy, ValueEnum)]
enum Path {
    /// Shared memory, from a node or an agent on this host; else RDMA; else software RMA
    Auto,
    /// Shared memory
    Shm,
    /// This host's agent, and while there is none, the best other path
    Agent,
    /// RDMA reads
    Rdma,
    /// Software RMA over UDP
    Net,
}

fn start(text: &str) -> Result<Start, String> {
    let ago = || SystemTime::now().checked_sub(parse_duration(text).ok()?);
    let time = || text.parse::<jiff::Timestamp>().ok().map(SystemTime::from).or_else(ago);
    match text {
        "start" => Ok(Start::Oldest),
        "end" => Ok(Start::End),
        _ => (text.parse().map(Start::Sequence).ok().or_else(|| time().map(Start::Time)))
            .ok_or_else(|| "use start, end, a sequence, a time with its zone such as 2026-01-31T12:00:00Z, or an age such as 10m".into()),
    }
}

impl Consume {
    fn open(&self, server: &str) -> Result<Consumer> {
        let via = match self.via {
            Path::Auto => Via::Auto,
            Path::Shm => Via::SharedMemory,
            Path::Agent => Via::Agent,
            Path::Rdma => Via::Rdma,
            Path::Net => Via::Network,
        };
        let mut options = ConsumerOptions::new().start(self.from).follow(!self.no_follow).via(via);
        options = options.failover_after(Some(self.failover_after).filter(|_| !self.no_failover));
        if let Some(checkpoint) = self.checkpoint.as_deref().map(Checkpoint::load).transpose()?.flatten() {
            options = options.resume(checkpoint);
        }
        if let Some(shards) = &self.shard {
            options = options.shards(shards.iter().copied());
        }
        if let Some(path) = &self.agent {
            options = options.agent_socket(path);
        }
        if let Some(interval) = self.poll {
            options = options.poll_every(interval);
        }
        if let Some(rate) = self.max_rate {
            options = options.max_bytes_per_second(rate);
        }
        let retry_for =
            self.retry_for.unwrap_or(if self.no_follow { Duration::from_secs(30) } else { Duration::MAX });
        let names: Vec<&str> = self.names.iter().map(Name::as_str).collect();
        Ok(Client::new(server)?.retry_for(retry_for).consumer_of(&names, options)?)
    }
}

pub fn run(server: &str, consume: Consume) -> Result<()> {
    let saver = consume.checkpoint.clone().map(Saver::start);
    exit_on_signal(consume.count.is_none() && !consume.no_follow, saver.clone())?;
    let mut consumer = consume.open(server)?;
    let offer = |consumer: &Consumer| saver.iter().for_each(|saver| saver.offer(consumer.checkpoint()));
    let save = || saver.iter().try_for_each(|saver| saver.save());
    // So that `--from end` is fixed now, and a path that cannot be written is found before any output.
    offer(&consumer);
    save()?;
    let copied = copy(&mut consumer, &consume, offer);
    save().and(copied)?;
    if consume.stats {
        print_stats(&consumer)?;
    }
    Ok(())
}

/// Calls `written` whenever all that the consumer has handed out has been written.
fn copy(consumer: &mut Consumer, consume: &Consume, written: impl Fn(&Consumer)) -> Result<()> {
    let mut left = consume.count.unwrap_or(u64::MAX);
    // Not through `Stdout`, which would flush at every newline.
    let mut out = BufWriter::with_capacity(1 << 16, File::from(io::stdout().as_fd().try_clone_to_owned()?));
    while left > 0
        && let Some(batch) = consumer.next_batch(left.try_into().unwrap_or(usize::MAX))?
    {
        let _writing = WRITING.lock().unwrap_or_else(PoisonError::into_inner);
        left -= batch.len() as u64;
        for record in batch {
            write(&mut out, consume, &record).map_err(output::failed)?;
        }
        out.flush().map_err(output::failed)?;
        written(consumer);
    }
    Ok(())
}

fn print_stats(consumer: &Consumer) -> io::Result<()> {
    let mut stats = serde_json::to_value(consumer.stats())?;
    stats["cluster"] = consumer.cluster().into();
    stats["via"] = consumer.via().to_string().into();
    stats["why"] = consumer.why().into();
    writeln!(io::stderr(), "{stats}")
}

/// A signal is the normal end of an open-ended consumer, and a failure of one that was given an end.
fn exit_on_signal(is_success: bool, saver: Option<Arc<Saver>>) -> Result<()> {
    let runtime = super::runtime()?;
    let (mut interrupt, mut terminate) = runtime.block_on(async {
        io::Result::Ok((signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?))
    })?;
    std::thread::spawn(move || {
        runtime.block_on(async {
            tokio::select! { _ = interrupt.recv() => {}, _ = terminate.recv() => {} }
        });
        let exit = |is_success: bool| {
            let is_saved = saver.iter().all(|saver| saver.save_or_say());
            std::process::exit(i32::from(!(is_success && is_saved)))
        };
        let began = Instant::now();
        while began.elapsed() < Duration::from_secs(1) {
            if let Ok(_between_records) = WRITING.try_lock() {
                exit(is_success);
            }
            std::thread::sleep(Duration::from_micros(100));
        }
        // The output is blocked, perhaps in the middle of a record.
        exit(false)
    });
    Ok(())
}

#[derive(Serialize)]
struct Line<'a> {
    /// Only if several were named.
    #[serde(skip_serializing_if = "Option::is_none")]
    stream: Option<&'a str>,
    shard: u32,
    sequence: u64,
    time: String,
    key: Option<Cow<'a, str>>,
    value: Cow<'a, str>,
    /// `base64` if the key or the value is not UTF-8. Both are then encoded.
    #[serde(skip_serializing_if = "Option::is_none")]
    encoding: Option<&'static str>,
}

fn write<'a>(out: &mut impl Write, consume: &Consume, record: &Record<'a>) -> io::Result<()> {
    match consume.format {
        Format::Raw => out.write_all(record.value)?,
        Format::Json => {
            let is_text =
                record.key.into_iter().chain([record.value]).all(|bytes| str::from_utf8(bytes).is_ok());
            let text = |bytes: &'a [u8]| {
                if is_text { String::from_utf8_lossy(bytes) } else { STANDARD.encode(bytes).into() }
            };
            let line = Line {
                stream: (consume.names.len() > 1).then_some(record.stream),
                shard: record.shard,
                sequence: record.sequence,
                time: humantime::format_rfc3339_nanos(record.time).to_string(),
                key: record.key.map(text),
                value: text(record.value),
                encoding: (!is_text).then_some("base64"),
            };
            serde_json::to_writer(&mut *out, &line)?;
        }
    }
    out.write_all(b"\n")
}
