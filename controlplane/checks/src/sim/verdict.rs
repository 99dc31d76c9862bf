//! Whether a run has come to rest, and whether its files hold what they must.

use super::{clients::Clients, history::Cursor, node::number, settings::Losses, world::World};
use crate::shard_files::stored;
use anyhow::{Context, Result, ensure};
use std::collections::BTreeMap;
use tailcast_proto::{History, ShardKey};
use tailcast_store::files_of;

/// Each shard's history, once every cluster has synced all of it and every consumer has read it. An error says what is
/// still missing.
pub fn at_rest(world: &World, clients: &[Clients]) -> Result<BTreeMap<ShardKey, History>, String> {
    let mut histories = BTreeMap::new();
    for key in world.settings.keys() {
        let stream = number(key.stream);
        let source = &world.clusters[0].catalog[stream].source;
        let wanted = synced(world, world.trees.number(source), key)?;
        for (number, cluster) in world.clusters.iter().enumerate() {
            let definition = &cluster.catalog[stream];
            if definition.source != *source || definition.local.recovery.is_some() {
                return Err(format!(
                    "cluster {number} is recovering, or has the source {}",
                    definition.source
                ));
            }
            let own = synced(world, number, key)?;
            if (own.end, own.held()) != (wanted.end, wanted.held()) {
                return Err(format!(
                    "cluster {number} has {key:?} to {:?}, and {source} to {:?}",
                    own.end, wanted.end
                ));
            }
        }
        clients.iter().find_map(|clients| clients.undelivered(key, &wanted)).map_or(Ok(()), Err)?;
        histories.insert(key, wanted);
    }
    clients.iter().find_map(Clients::unacknowledged).map_or(Ok(histories), Err)
}

fn synced(world: &World, cluster: usize, key: ShardKey) -> Result<History, String> {
    let stream = number(key.stream);
    let incarnation = world.clusters[cluster].catalog[stream].local.incarnation;
    let found = world
        .history_at(world.clusters[cluster].hosts.start, stream)
        .filter(|it| it.incarnation == incarnation);
    let shard = found.and_then(|mut found| found.shards.swap_remove(key.shard.index()));
    let history =
        shard.as_ref().filter(|shard| shard.durable_end == shard.end).and_then(|shard| shard.history());
    history.ok_or_else(|| {
        format!(
            "cluster {cluster} has not settled on {key:?}: {:?}",
            shard.map(|it| (it.start, it.durable_end, it.end))
        )
    })
}

/// Traces what each cluster's owners have.
pub fn trace_shards(world: &mut World) {
    for (cluster, key) in (0..world.clusters.len())
        .flat_map(|it| world.settings.keys().map(move |key| (it, key)))
        .collect::<Vec<_>>()
    {
        let found = world.history_at(world.clusters[cluster].hosts.start, number(key.stream));
        let shard = found.and_then(|mut found| found.shards.swap_remove(key.shard.index()));
        world.note("shards at the end", format_args!("cluster {cluster} has {key:?} as {shard:?}"));
    }
}

/// Reads every cluster's files, which must hold the history and what was acknowledged.
pub fn check_files(world: &mut World, key: ShardKey, wanted: &History) -> Result<()> {
    for cluster in 0..world.clusters.len() {
        let cursor = read_files(world, cluster, key, wanted)
            .with_context(|| format!("in the files of cluster {cluster}"))?;
        let lost = world.history(key).lost(&cursor);
        let may_lose = world.settings.losses == Losses::Any;
        ensure!(
            may_lose || lost.is_empty(),
            "violated: the acknowledged records {lost:?} of {key:?} are lost"
        );
        world.tally.count(
            "acknowledged records lost where that may be",
            if cluster == 0 { lost.len() as u64 } else { 0 },
        );
    }
    Ok(())
}

fn read_files(world: &mut World, cluster: usize, key: ShardKey, wanted: &History) -> Result<Cursor> {
    let cluster = &world.clusters[cluster];
    let directory = cluster.directory(&cluster.catalog[number(key.stream)], key.shard).path();
    let start = files_of(&directory)?.first().map(|file| file.start).unwrap_or_default();
    ensure!(world.settings.has_retention() || start.offset.0 == 0, "violated: {key:?} begins at {start:?}");
    let mut cursor = Cursor::at(start);
    let bytes = stored(&directory)?;
    // Retention may have had a file begun since, and a failed append may have left bytes.
    let end = if start.offset < wanted.end { bytes.len().min(wanted.end.0 as usize) } else { bytes.len() };
    cursor.read(&bytes[start.offset.0 as usize..end], world.history(key))?;
    let read = cursor.history().unwrap_or_default();
    let is_whole = read.end >= wanted.end && read.epochs.before(wanted.end) == wanted.held();
    ensure!(
        is_whole,
        "violated: {key:?} ends at {:?} and not {:?}, after the last power cut",
        read.end,
        wanted.end
    );
    Ok(cursor)
}
