//! `tailcast snapshot` and `tailcast table`.

use super::{
    Format, output, progress,
    records::{self, Incoming, Input, Outgoing, Output},
};
use crate::units::size;
use anyhow::{Result, bail};
use clap::{Args, Subcommand};
use std::{
    collections::HashMap,
    io::Write,
    path::PathBuf,
    time::{Duration, UNIX_EPOCH},
};
use tailcast_api::Caller;
use tailcast_client::internal;
use tailcast_client::{ConsumerOptions, Snapshot, shard_of};
use tailcast_proto::Name;

#[derive(Subcommand)]
pub enum Command {
    /// Publish the stream's own keys and values as they are now
    Create {
        #[command(flatten)]
        target: Target,
        /// [default: all]
        #[arg(long, value_name = "N,...", value_delimiter = ',')]
        shard: Option<Vec<u32>>,
    },
    /// Publish a shard's keys and values from a file or from standard input
    Publish {
        #[command(flatten)]
        target: Target,
        /// Standard input if absent or `-`
        file: Option<PathBuf>,
        #[arg(long, value_name = "N", default_value_t = 0)]
        shard: u32,
        /// The first record that they do not reflect
        #[arg(long, value_name = "SEQUENCE")]
        at: u64,
        #[arg(long, default_value = "json")]
        format: records::Format,
    },
    /// List the snapshots that are whole in the addressed cluster
    List {
        name: Name,
        #[command(flatten)]
        format: Format,
    },
}

#[derive(Args)]
pub struct Target {
    name: Name,
    /// Keep so many snapshots. Files of records that are older than those are removed in every cluster
    #[arg(long, value_name = "N", default_value_t = 2, value_parser = clap::value_parser!(u16).range(1..=1000))]
    keep: u16,
}

pub fn run(caller: &Caller, command: Command) -> Result<()> {
    let client = internal::blocking_client(caller);
    match command {
        Command::List { name, format } => {
            output::print(format, &client.snapshots(name.as_str())?, |snapshots| list(snapshots))
        }
        Command::Create { target: Target { name, keep }, shard } => {
            let count = super::runtime()?.block_on(caller.stream(&name))?.definition.shards;
            let shards = shard.unwrap_or_else(|| (0..count).collect());
            let bar = progress::count(Some(shards.len() as u64), true, "shards");
            // One at a time, so that only one is in memory.
            for shard in bar.wrap_iter(shards.into_iter()) {
                let table =
                    client.table(name.as_str(), ConsumerOptions::new().shards([shard]).follow(false))?;
                let snapshot = table.publish(shard, keep.into())?;
                bar.suspend(|| announce(&snapshot));
            }
            Ok(())
        }
        Command::Publish { target: Target { name, keep }, file, shard, at, format } => {
            let entries = read_entries(Input::open(file.as_deref(), format, None)?)?;
            announce(&client.publish_snapshot(name.as_str(), shard, at, entries, keep.into())?);
            Ok(())
        }
    }
}

/// All of it is read first, so that a mistake in it publishes nothing.
fn read_entries(mut input: Input) -> Result<HashMap<Vec<u8>, Vec<u8>>> {
    let mut entries = HashMap::new();
    while let Some(Incoming { key, value, .. }) = input.next()? {
        let Some(key) = key else {
            bail!("{} has no key; a snapshot holds keys and values, as JSON or binary", input.place())
        };
        match value {
            Some(value) => entries.insert(key, value),
            None => entries.remove(&key),
        };
    }
    Ok(entries)
}

fn announce(Snapshot { shard, position, entries, .. }: &Snapshot) {
    let _ = writeln!(
        std::io::stderr(),
        "published {entries} keys of shard {shard}, as they were before record {position}"
    );
}

fn list(snapshots: &[Snapshot]) -> String {
    let row = |snapshot: &Snapshot| {
        let published =
            jiff::Timestamp::try_from(UNIX_EPOCH + Duration::from_secs(snapshot.published_ms / 1000));
        let [shard, position, keys] =
            [snapshot.shard.into(), snapshot.position, snapshot.entries].map(|number| number.to_string());
        [shard, position, keys, size(snapshot.bytes), output::list(published)]
    };
    let header = ["SHARD", "POSITION", "KEYS", "SIZE", "PUBLISHED"];
    output::headed(header, snapshots.iter().map(row))
}

#[derive(Args)]
pub struct Table {
    name: Name,
    /// Only these shards
    #[arg(long, value_name = "N,...", value_delimiter = ',')]
    shard: Option<Vec<u32>>,
    #[arg(long, default_value = "json")]
    format: records::Format,
    /// The same as --format json
    #[arg(long, conflicts_with = "format")]
    json: bool,
}

pub fn table(caller: &Caller, Table { name, shard, format, .. }: Table) -> Result<()> {
    let shards = super::runtime()?.block_on(caller.stream(&name))?.definition.shards;
    let options = ConsumerOptions::new().follow(false).shards(shard.unwrap_or_else(|| (0..shards).collect()));
    let (mut entries, mut out) =
        (internal::blocking_client(caller).table(name.as_str(), options)?.entries(), Output::new(format)?);
    entries.sort_unstable();
    for (key, value) in &entries {
        out.write(&Outgoing {
            stream: None,
            shard: shard_of(key, shards),
            stamp: None,
            key: Some(key),
            value: Some(value),
        })?;
    }
    out.flush()
}
