//! `tailcast stream`.

use super::{
    change, losses,
    output::{self, Format},
    promote::{self, Promote, Rebuild},
};
use anyhow::Result;
use clap::{
    Args, Subcommand,
    builder::{PossibleValuesParser, TypedValueParser},
};
use serde::{Serialize, de::DeserializeOwned};
use std::{io::Write, time::Duration};
use tailcast_api::{AdminClient, Condition, CopyGaps, NewStream, Settings, ShardStatus, StreamStatus};
use tailcast_config::units::word;
use tailcast_config::units::{milliseconds, parse_duration, parse_size, size};
use tailcast_proto::{
    BadName, Name, StreamId,
    batch::Compression,
    limits::{MAX_MIN_COPIES, MAX_SHARDS},
};

#[derive(Subcommand)]
pub enum Command {
    /// Create a stream whose source is the addressed cluster
    Create {
        name: Name,
        /// Each shard keeps its own order
        #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..=i64::from(MAX_SHARDS)))]
        shards: u32,
        /// What the stream's cache may grow to on each node [default: the node's cache.stream_quota]
        #[arg(long, value_name = "SIZE", value_parser = parse_size)]
        cache_bytes: Option<u64>,
        #[command(flatten)]
        settings: SettingFlags,
    },
    /// List the streams that the cluster knows
    List(Format),
    /// Show a stream and its shards in the addressed cluster
    Show {
        name: Name,
        #[command(flatten)]
        format: Format,
    },
    /// Change a stream, in its source cluster
    #[command(mut_group("SettingFlags", |group| group.required(true)))]
    Update {
        name: Name,
        #[command(flatten)]
        settings: SettingFlags,
        /// Only say which records would go
        #[arg(long)]
        dry_run: bool,
        /// Take a cluster out of --to even if it has the last copy of some records
        #[arg(long)]
        force: bool,
    },
    /// Delete a stream and its records in every cluster
    Delete {
        name: Name,
        /// Which one, if two streams have the name
        #[arg(long, value_parser = |text: &str| StreamId::try_from(text.to_owned()).map_err(|_| "use the 32 digits that `tailcast status` gives"))]
        id: Option<StreamId>,
        /// Only say what would go
        #[arg(long)]
        dry_run: bool,
        /// Delete it even if a copy has diverged, and has records that the source has not
        #[arg(long)]
        force: bool,
    },
    /// Make the addressed cluster the stream's source
    Promote(Promote),
    /// Set the addressed cluster's copy aside, and copy the stream again
    Rebuild(Rebuild),
}

#[derive(Args)]
pub struct SettingFlags {
    /// Clusters to copy to. It replaces the list: a cluster that is no longer needed drops its copy
    #[arg(long, value_name = "CLUSTER,...", value_parser = clusters)]
    to: Option<Clusters>,
    /// Begin a new file at this size [default: 64MiB]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    roll_bytes: Option<u64>,
    /// Begin a new file at this age [default: 1h]
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    roll_age: Option<Duration>,
    /// Keep at least this much of each shard, in every cluster, and drop older files [default: none]
    #[arg(long, value_name = "SIZE|none", value_parser = |text: &str| limit(text, parse_size))]
    retain_bytes: Option<u64>,
    /// Keep records at least this long, in every cluster, and drop older files [default: none]
    #[arg(long, value_name = "DURATION|none", value_parser = |text: &str| limit(text, |text| parse_duration(text).map(in_ms)))]
    retain_age: Option<u64>,
    /// What a cluster does that has fallen behind retention: stop, or drop its copy and go on after the gap [default: stop]
    #[arg(long, value_parser = PossibleValuesParser::new(["stop", "skip"]).try_map(from_word::<CopyGaps>))]
    copy_gaps: Option<CopyGaps>,
    /// What producers compress batches of records with [default: none]
    #[arg(long, value_parser = PossibleValuesParser::new(["none", "lz4", "zstd"]).try_map(from_word::<Compression>))]
    compression: Option<Compression>,
    /// Send new records to other clusters at this interval, up to 1s, instead of at once [default: 0s]
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    copy_every: Option<Duration>,
    /// Acknowledge a record once this many clusters, the source included, have synced it [default: 1]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=i64::from(MAX_MIN_COPIES)))]
    min_copies: Option<u32>,
}

#[derive(Clone)]
struct Clusters(Vec<Name>);

fn clusters(text: &str) -> Result<Clusters, BadName> {
    text.split(',')
        .map(str::trim)
        .filter(|name| !name.is_empty())
        .map(str::parse)
        .collect::<Result<_, _>>()
        .map(Clusters)
}

/// The API's word for no limit is 0, which users must not give by mistake.
fn limit(text: &str, parse: fn(&str) -> Result<u64, String>) -> Result<u64, String> {
    match text {
        "none" => Ok(0),
        _ => Some(parse(text)?)
            .filter(|limit| *limit > 0)
            .ok_or("use more than 0, or `none` for no limit".into()),
    }
}

fn in_ms(age: Duration) -> u64 {
    age.as_millis().try_into().unwrap_or(u64::MAX)
}

fn from_word<T: DeserializeOwned>(word: String) -> serde_json::Result<T> {
    serde_json::from_value(word.into())
}

impl From<SettingFlags> for Settings {
    fn from(flags: SettingFlags) -> Self {
        let SettingFlags {
            to,
            roll_bytes,
            roll_age,
            retain_bytes,
            retain_age,
            copy_gaps,
            compression,
            copy_every,
            min_copies,
        } = flags;
        Self {
            to: to.map(|to| to.0),
            roll_bytes,
            roll_age_ms: roll_age.map(in_ms),
            retain_bytes,
            retain_age_ms: retain_age,
            copy_gaps,
            compression,
            copy_every_ms: copy_every.map(in_ms),
            min_copies,
        }
    }
}

/// A stream in the addressed cluster, with each rule by which it loses records there.
#[derive(Serialize)]
struct Shown {
    #[serde(flatten)]
    status: StreamStatus,
    trimmed_by: Vec<String>,
}

pub async fn run(admin: &AdminClient, command: Command) -> Result<()> {
    match command {
        Command::List(format) => {
            let streams = admin.streams().await?;
            output::print(format, &streams, |streams| list(streams))?;
            for stream in streams.iter().filter(|stream| has_diverged(stream)) {
                let problem = stream.problem.as_deref().unwrap_or_default();
                let _ = writeln!(std::io::stderr(), "warning: stream {}: {problem}", stream.definition.name);
            }
            Ok(())
        }
        Command::Show { name, format } => {
            let status = admin.stream(&name).await?;
            let is_copy = admin.status().await.is_ok_and(|node| node.cluster != status.definition.source);
            let trimmed_by = losses::trimming_rules(&status.definition, is_copy);
            output::print(format, &Shown { status, trimmed_by }, show)
        }
        Command::Create { name, shards, cache_bytes, settings } => {
            let new = NewStream { name, shards, cache_bytes, settings: settings.into() };
            change::announce("created", &admin.create(&new).await?);
            Ok(())
        }
        Command::Update { name, settings, dry_run, force } => {
            change::update(admin, &name, &settings.into(), dry_run, force).await
        }
        Command::Delete { name, id, dry_run, force } => {
            change::delete(admin, &name, id, dry_run, force).await
        }
        Command::Promote(flags) => promote::promote(admin, flags).await,
        Command::Rebuild(flags) => promote::rebuild(admin, flags).await,
    }
}

fn has_diverged(stream: &StreamStatus) -> bool {
    stream.health.is_some_and(|health| health.state == Condition::Diverged)
}

fn list(streams: &[StreamStatus]) -> String {
    let row = |status: &StreamStatus| {
        let stream = &status.definition;
        let health = status.health;
        let total = |count: fn(&ShardStatus) -> u64| status.shard_status.iter().map(count).sum::<u64>();
        [
            stream.name.to_string(),
            stream.source.to_string(),
            output::list(&stream.to),
            stream.shards.to_string(),
            total(|shard| shard.records.saturating_sub(shard.oldest)).to_string(),
            size(total(|shard| shard.kept_bytes)),
            health.map_or("-".into(), |health| milliseconds(health.staleness_ms)),
            status
                .problem
                .clone()
                .filter(|_| !has_diverged(status))
                .or(health.map(|health| word(&health.state)))
                .unwrap_or("not copied here".into()),
        ]
    };
    let header = ["NAME", "SOURCE", "TO", "SHARDS", "RECORDS", "SIZE", "STALENESS", "STATE"];
    output::headed(header, streams.iter().map(row))
}

fn show(Shown { status, trimmed_by }: &Shown) -> String {
    let stream = &status.definition;
    let age = |ms| humantime::format_duration(Duration::from_millis(ms)).to_string();
    let roll_age = age(stream.roll_age_ms);
    let retention = stream.retain_bytes.map(size).into_iter().chain(stream.retain_age_ms.map(age));
    let facts = [
        ("name", stream.name.to_string()),
        ("id", stream.id.to_string()),
        ("source", stream.source.to_string()),
        ("to", output::list(&stream.to)),
        ("hops", output::list(stream.tree.hops())),
        ("shards", stream.shards.to_string()),
        ("rollover", format!("at {} or {roll_age}", size(stream.roll_bytes))),
        ("retention", output::list(retention)),
        ("copy gaps", word(&stream.copy_gaps)),
        ("copy every", format!("{} ms", stream.copy_every_ms)),
        ("min copies", stream.min_copies.to_string()),
        ("compression", word(&stream.compression)),
        ("cache", size(status.cache_quota_bytes)),
    ];
    let rules = if trimmed_by.is_empty() { vec!["nothing".to_owned()] } else { trimmed_by.clone() };
    let facts = facts.into_iter().chain(rules.into_iter().map(|rule| ("trimmed by", rule)));
    let facts = facts.chain(status.set_aside.iter().map(|directory| ("set aside", directory.clone())));
    let facts = facts.chain(status.problem.clone().map(|problem| ("problem", problem)));
    let row = |shard: &ShardStatus| {
        let [bytes, durable, lag] =
            [shard.bytes, shard.durable_bytes, shard.health.lag_bytes].map(|bytes| bytes.to_string());
        [
            shard.shard.to_string(),
            shard.owner.to_string(),
            shard.oldest.to_string(),
            shard.records.to_string(),
            bytes,
            durable,
            lag,
            shard.files.to_string(),
            milliseconds(shard.health.staleness_ms),
            word(&shard.health.state),
        ]
    };
    let header =
        ["SHARD", "OWNER", "OLDEST", "RECORDS", "BYTES", "DURABLE", "LAG", "FILES", "STALENESS", "STATE"];
    let shards = output::headed(header, status.shard_status.iter().map(row));
    output::table(facts.map(|(name, fact)| [name.into(), fact])) + "\n" + &shards
}
