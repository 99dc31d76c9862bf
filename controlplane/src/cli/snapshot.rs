//! `tailcast snapshot` and `tailcast table`.

use super::{
    input,
    output::{self, Format},
    progress,
    runtime::runtime,
};
use anyhow::{Result, bail};
use clap::{Args, Subcommand};
use std::{
    collections::HashMap,
    io::Write,
    path::PathBuf,
    time::{Duration, UNIX_EPOCH},
};
use tailcast_api::AdminClient;
use tailcast_client::{
    ConsumerOptions, Snapshot,
    blocking::Client,
    internal::{self, Draft, HasKey, Outlook, Survey},
};
use tailcast_config::units::size;
use tailcast_proto::Name;
use tailcast_records::{Incoming, Input, Outgoing, Output};

#[derive(Subcommand)]
pub enum Command {
    /// Publish the stream's own keys and values as they are now
    Create {
        #[command(flatten)]
        target: Target,
        /// [default: all]
        #[arg(long, value_name = "N,...", value_delimiter = ',')]
        shard: Option<Vec<u32>>,
        /// Do without records that retention has dropped, with a warning instead of an error
        #[arg(long)]
        skip_gaps: bool,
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
        format: tailcast_records::Format,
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
    /// Only say what would be published, and what would go
    #[arg(long)]
    dry_run: bool,
    /// Also drop what no snapshot holds: records without a key, and keys that the snapshot lacks
    #[arg(long)]
    force: bool,
}

impl Target {
    /// Returns what to tell the user. `place` is the shard and the position.
    fn publish<K: AsRef<[u8]>, V: AsRef<[u8]>>(
        &self,
        client: &Client,
        place: (u32, u64),
        entries: impl ExactSizeIterator<Item = (K, V)>,
        has_key: Option<HasKey<'_>>,
        survey: &mut Survey,
    ) -> Result<String> {
        let ((shard, position), keys) = (place, entries.len());
        let draft = Draft::new(client, self.name.as_str(), place, self.keep.into(), has_key, self.force)?;
        if keys == 0 {
            draft.check_empty()?;
        }
        let Outlook { records, snapshots, .. } = &draft.outlook;
        let [verb, go] = if self.dry_run { ["would publish", "would go"] } else { ["published", "will go"] };
        let mut said =
            format!("{verb} {keys} keys of shard {shard}, as they were before record {position}\n");
        if !records.is_empty() {
            let last = records.end - 1;
            said += &format!(
                "records {} to {last} of shard {shard} {go} in every cluster, as far as they fill whole files\n",
                records.start
            );
        }
        if *snapshots > 0 {
            said += &format!("the oldest {snapshots} snapshots of shard {shard} {go}\n");
        }
        let warnings = draft.outlook.warnings(self.name.as_str(), shard);
        said.extend(warnings.iter().map(|warning| format!("warning: {warning}\n")));
        if !self.dry_run {
            draft.publish(entries, survey)?;
        }
        Ok(said)
    }
}

pub fn run(admin: &AdminClient, command: Command) -> Result<()> {
    let client = internal::blocking_client(admin);
    match command {
        Command::List { name, format } => {
            output::print(format, &client.snapshots(name.as_str())?, |snapshots| list(snapshots))
        }
        Command::Create { target, shard, skip_gaps } => {
            let count = runtime()?.block_on(admin.stream(&target.name))?.definition.shards;
            let shards = shard.unwrap_or_else(|| (0..count).collect());
            let bar = progress::count(Some(shards.len() as u64), true, "shards");
            let survey = &mut Survey::default();
            // One at a time, so that only one is in memory.
            for shard in bar.wrap_iter(shards.into_iter()) {
                let options = ConsumerOptions::new().shards([shard]).follow(false).skip_gaps(skip_gaps);
                let table = client.table(target.name.as_str(), options)?;
                for place in table.positions() {
                    let said = target.publish(&client, place, table.entries().into_iter(), None, survey)?;
                    bar.suspend(|| announce(&said));
                }
            }
            Ok(())
        }
        Command::Publish { target, file, shard, at, format } => {
            let entries = read_entries(input::open(file.as_deref(), format, None)?)?;
            let has_key = |key: &[u8]| entries.contains_key(key);
            announce(&target.publish(
                &client,
                (shard, at),
                entries.iter(),
                Some(&has_key),
                &mut Survey::default(),
            )?);
            Ok(())
        }
    }
}

/// All of it is read first, so that a mistake in it publishes nothing.
fn read_entries(mut input: Input) -> Result<HashMap<Vec<u8>, Vec<u8>>> {
    let mut entries = HashMap::new();
    while let Some(Incoming { key, value, .. }) = input.read()? {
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

fn announce(said: &str) {
    let _ = std::io::stderr().write_all(said.as_bytes());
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
    format: tailcast_records::Format,
    /// The same as --format json
    #[arg(long, conflicts_with = "format")]
    json: bool,
    /// Do without records that retention has dropped, with a warning instead of an error
    #[arg(long)]
    skip_gaps: bool,
}

pub fn table(admin: &AdminClient, Table { name, shard, format, skip_gaps, .. }: Table) -> Result<()> {
    let shards = runtime()?.block_on(admin.stream(&name))?.definition.shards;
    let options = ConsumerOptions::new()
        .follow(false)
        .skip_gaps(skip_gaps)
        .shards(shard.unwrap_or_else(|| (0..shards).collect()));
    let table = internal::blocking_client(admin).table(name.as_str(), options)?;
    let mut entries = table.entries();
    let mut out = Output::new(format)?;
    entries.sort_unstable();
    for (key, value) in &entries {
        out.write(&Outgoing {
            shard: table.shard_with(key).unwrap_or_default(),
            key: Some(key),
            value: Some(value),
            ..Outgoing::default()
        })?;
    }
    out.flush()
}
