//! What a change to a stream would drop, worked out before it is made.

use anyhow::{Result, ensure};
use futures_util::future::join_all;
use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Range,
    time::{Duration, SystemTime},
};
use tailcast_api::{
    AdminClient, Choice, Condition, CopyGaps, Definition, Settings, ShardStatus, StreamStatus, Topology,
};
use tailcast_client::{ConsumerOptions, Start, internal};
use tailcast_config::units::size;
use tailcast_proto::Name;
use tailcast_tree::{Graph, Wish};

/// Lowering the retention frees a full disk, so it must not wait long for a count of the old records.
const COUNT_WAIT: Duration = Duration::from_secs(3);
const ANSWER_WAIT: Duration = Duration::from_secs(10);

/// Each is a sentence for the user.
#[derive(Default)]
pub struct Losses {
    /// What the change asks to drop.
    pub asked: Vec<String>,
    pub warnings: Vec<String>,
    /// What it drops besides, and no other cluster has.
    pub last_copies: Vec<String>,
}

/// The stream in each of its clusters that answered.
type Holdings = BTreeMap<Name, StreamStatus>;

fn records(stream: &StreamStatus) -> u64 {
    stream.shard_status.iter().map(|shard| shard.records.saturating_sub(shard.oldest)).sum()
}

fn amount(stream: &StreamStatus) -> String {
    format!(
        "{} records ({})",
        records(stream),
        size(stream.shard_status.iter().map(|it| it.kept_bytes).sum())
    )
}

fn names<'a>(clusters: impl IntoIterator<Item = &'a Name>) -> String {
    Vec::from_iter(clusters.into_iter().map(Name::as_str)).join(", ")
}

/// `stream` is as its source has it, which `admin` addresses. `go` is "will go" or "would go".
pub async fn of_deletion(admin: &AdminClient, stream: &StreamStatus, go: &str) -> Losses {
    let definition = &stream.definition;
    let holders = definition.holders();
    let snapshots = if definition.has_companion { " and the snapshots" } else { "" };
    let clusters = if holders.len() == 1 { "cluster" } else { "clusters" };
    let asked =
        format!("{}{snapshots} {go} in {clusters} {}", amount(stream), names(holders.iter().copied()));
    let mut losses = Losses { asked: vec![asked], ..Losses::default() };
    if holders.len() == 1 {
        return losses;
    }
    let Ok(topology) = admin.topology().await else { return losses };
    let holdings = holdings(admin, stream, &topology).await;
    let Some(source) = holdings.get(&definition.source) else { return losses };
    for cluster in holders.into_iter().filter(|cluster| **cluster != definition.source) {
        let Some(copy) = holdings.get(cluster) else {
            losses.warnings.push(silent(cluster));
            continue;
        };
        let only = copy.shard_status.iter().filter_map(|shard| only_here(definition, shard, &[source]));
        let Some(only) = summary(cluster, only) else { continue };
        // Whoever deletes a stream at its source has never seen the other side of a fork.
        if copy.health.is_some_and(|health| health.state == Condition::Diverged) {
            losses.last_copies.push(only);
        } else {
            losses.asked.push(format!("{only}, which {go} too"));
        }
    }
    losses
}

fn silent(cluster: &Name) -> String {
    format!("cluster {cluster} does not answer, so what it has is not known")
}

/// `stream` is as its source has it, which `admin` addresses. `go` is "will go" or "would go".
pub async fn of_update(
    admin: &AdminClient,
    stream: &StreamStatus,
    settings: &Settings,
    go: &str,
) -> Result<Losses> {
    let mut losses = Losses::default();
    let definition = &stream.definition;
    if let Some(limit) = settings.retain_bytes.filter(|limit| *limit > 0) {
        let over: u64 = stream.shard_status.iter().map(|shard| shard.kept_bytes.saturating_sub(limit)).sum();
        losses.asked.extend((over > 0).then(|| {
            format!(
                "up to {} of the {} {go} in every cluster, to keep {} of each shard",
                size(over),
                amount(stream),
                size(limit)
            )
        }));
    }
    if let Some(age) = settings.retain_age_ms.filter(|age| *age > 0).map(Duration::from_millis) {
        let old = tokio::time::timeout(COUNT_WAIT, count_older(admin, stream, age)).await;
        let which = old
            .ok()
            .and_then(Result::ok)
            .map_or(Some("some".into()), |old| (old > 0).then(|| format!("up to {old}")));
        let age = humantime::format_duration(age);
        losses.asked.extend(which.map(|which| {
            format!("{which} of the {} {go} in every cluster, as older than {age}", amount(stream))
        }));
    }
    let is_trimming = !losses.asked.is_empty();
    let begins_skipping =
        settings.copy_gaps == Some(CopyGaps::Skip) && definition.copy_gaps != Choice::Known(CopyGaps::Skip);
    if definition.holders().len() == 1 && settings.to.is_none() {
        return Ok(losses);
    }
    let topology = admin.topology().await?;
    let (dropped, relays) = match &settings.to {
        Some(to) => dropped_by(definition, to, &topology)?,
        None => Default::default(),
    };
    if !is_trimming && !begins_skipping && dropped.is_empty() && relays.is_empty() {
        return Ok(losses);
    }
    let holdings = holdings(admin, stream, &topology).await;
    let is_leaving = |cluster: &Name| dropped.contains(cluster) || relays.contains(cluster);
    for cluster in definition.holders().into_iter().filter(|cluster| **cluster != definition.source) {
        let copy = holdings.get(cluster);
        let others = || holdings.iter().filter(|(other, _)| *other != cluster && !is_leaving(other));
        let others: Vec<&StreamStatus> = others().map(|(_, stream)| stream).collect();
        let when =
            if relays.contains(cluster) { ", once the tree no longer needs it as a relay" } else { "" };
        match copy {
            None if is_leaving(cluster) => {
                losses.asked.push(format!("the copy in cluster {cluster} {go}{when}"));
                losses.warnings.push(silent(cluster));
            }
            Some(copy) if is_leaving(cluster) => {
                losses.asked.push(format!("the copy in cluster {cluster} {go}{when}: {}", amount(copy)));
                let only = copy.shard_status.iter().filter_map(|shard| only_here(definition, shard, &others));
                losses.last_copies.extend(summary(cluster, only));
            }
            _ if is_trimming
                && !copy.and_then(|copy| copy.health).is_some_and(|health| health.is_current()) =>
            {
                losses.warnings.push(format!(
                    "cluster {cluster} is behind or does not answer, and retention does not wait for it to copy the old records"
                ));
            }
            _ => {}
        }
        if let Some(copy) = copy.filter(|_| begins_skipping && !is_leaving(cluster)) {
            let is_stopped = |shard: &&ShardStatus| {
                same_shard(stream, shard)
                    .is_some_and(|source| shard.problem.is_some() && shard.records < source.oldest)
            };
            let stopped = copy.shard_status.iter().filter(is_stopped);
            let count: u64 = stopped.map(|shard| shard.records.saturating_sub(shard.oldest)).sum();
            losses.asked.extend((count > 0).then(|| {
                format!("the {count} records that cluster {cluster} has from before its gap {go}; the source no longer has them")
            }));
        }
    }
    Ok(losses)
}

async fn count_older(admin: &AdminClient, stream: &StreamStatus, age: Duration) -> Result<u64> {
    let Some(limit) = SystemTime::now().checked_sub(age) else { return Ok(0) };
    let client = internal::client(admin);
    let mut count = 0;
    for shard in stream.shard_status.iter().filter(|shard| shard.records > shard.oldest) {
        let options = ConsumerOptions::new().shards([shard.shard]).start(Start::Time(limit)).follow(false);
        let mut consumer =
            client.consumer(stream.definition.name.as_str(), options.failover_after(None)).await?;
        let first_kept = consumer.next().await?.map_or(shard.records, |record| record.sequence);
        count += first_kept.min(shard.records).saturating_sub(shard.oldest);
    }
    Ok(count)
}

/// The clusters that would drop their copies, and the destinations that would keep theirs only as relays.
fn dropped_by(
    stream: &Definition,
    to: &[Name],
    topology: &Topology,
) -> Result<(BTreeSet<Name>, BTreeSet<Name>)> {
    let graph = Graph::new(topology);
    let unreachable = graph.unreachable(&stream.source, to);
    ensure!(unreachable.is_empty(), "{}", unreachable.join(". "));
    let unwanted =
        stream.holders().into_iter().filter(|cluster| **cluster != stream.source && !to.contains(cluster));
    let unwanted: Vec<Name> = unwanted.cloned().collect();
    if unwanted.is_empty() {
        return Ok(Default::default());
    }
    let wish = Wish {
        running: Some(stream.tree.clone()),
        version: stream.version + 1,
        ..Wish::new(stream.source.clone(), BTreeSet::from_iter(to.iter().cloned()).into_iter().collect())
    };
    let tree = graph.plan(&wish);
    let (mut relays, dropped): (BTreeSet<Name>, _) =
        unwanted.into_iter().partition(|cluster| tree.parents.contains_key(cluster));
    relays.retain(|cluster| stream.to.contains(cluster));
    Ok((dropped, relays))
}

/// The source is asked last, so that it has all that a copy had, unless their histories differ.
async fn holdings(admin: &AdminClient, stream: &StreamStatus, topology: &Topology) -> Holdings {
    let Definition { name, id, source, .. } = &stream.definition;
    let ask = async |cluster: &Name| {
        let admin = admin.to_cluster(cluster, topology.clusters.get(cluster)?).ok()?;
        let found = tokio::time::timeout(ANSWER_WAIT, admin.stream(name)).await.ok()?.ok()?;
        (found.definition.id == *id).then(|| (cluster.clone(), found))
    };
    let copies = stream.definition.holders().into_iter().filter(|cluster| *cluster != source);
    let mut holdings: Holdings = join_all(copies.map(ask)).await.into_iter().flatten().collect();
    holdings.insert(source.clone(), admin.stream(name).await.unwrap_or_else(|_| stream.clone()));
    holdings
}

fn same_shard<'a>(stream: &'a StreamStatus, shard: &ShardStatus) -> Option<&'a ShardStatus> {
    stream.shard_status.iter().find(|other| other.shard == shard.shard)
}

/// What a copy has of a shard that the `others` lack.
fn only_here(stream: &Definition, shard: &ShardStatus, others: &[&StreamStatus]) -> Option<String> {
    let number = shard.shard;
    let named = |range: Range<u64>| {
        (!range.is_empty()).then(|| format!("records {} to {} of shard {number}", range.start, range.end - 1))
    };
    if shard.health.state == Condition::Diverged {
        return Some(format!("the records of shard {number} with which it has diverged from the source"));
    }
    let others = others.iter().filter_map(|other| same_shard(other, shard));
    let others: Vec<&ShardStatus> =
        others.filter(|other| other.health.state != Condition::Diverged).collect();
    if others.iter().all(|other| other.problem.is_some()) {
        return named(shard.oldest..shard.records).map(|all| {
            format!("{all}, for all that is known, since that shard has a problem in the other clusters")
        });
    }
    let oldest = others.iter().map(|other| other.oldest).min()?;
    let end = others.iter().map(|other| other.records).max()?;
    // A copy that keeps up trims a moment after its source does.
    let is_trimmed = stream.retain_bytes.is_some() || stream.retain_age_ms.is_some() || stream.has_companion;
    let older =
        named(shard.oldest..oldest.min(shard.records)).filter(|_| !(is_trimmed && shard.health.is_current()));
    older.or(named(end.max(shard.oldest)..shard.records))
}

fn summary(cluster: &Name, mut shards: impl Iterator<Item = String>) -> Option<String> {
    let first = shards.next()?;
    let more = match shards.count() {
        0 => String::new(),
        count => format!(", and records of {count} more shards"),
    };
    Some(format!("cluster {cluster} has the last copy of {first}{more}"))
}

/// Every rule by which the stream loses records in one cluster.
pub fn trimming_rules(stream: &Definition, is_copy: bool) -> Vec<String> {
    let age = |ms| humantime::format_duration(Duration::from_millis(ms));
    let rules = [
        stream.retain_bytes.map(|bytes| format!("size: all but the newest {} of each shard", size(bytes))),
        stream.retain_age_ms.map(|ms| format!("age: records older than {}", age(ms))),
        stream.has_companion.then(|| "snapshots: records before the oldest snapshot that is kept".into()),
        is_copy.then(|| "parent: records that the parent cluster has dropped".into()),
        (is_copy && stream.copy_gaps == Choice::Known(CopyGaps::Skip))
            .then(|| "gaps: all records before a gap, if this copy falls behind retention".into()),
    ];
    rules.into_iter().flatten().collect()
}
