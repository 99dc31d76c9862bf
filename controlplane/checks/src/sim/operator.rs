//! What an operator does: backs up, restores, promotes, and settles what the clusters leave to one.

use super::{
    backup::Backup,
    node::Node,
    recovery::{now_ms, survey},
    settings::Losses,
    world::World,
};
use anyhow::{Result, ensure};
use std::{rc::Rc, time::Duration};
use tailcast_api::StreamHistory;
use tailcast_proto::Mark;
use tailcast_schedule::recovery::{self, PromotionKind};

/// A recovery that has not ended this long after the last fault lacks records that no cluster has.
const FORCE_AFTER: Duration = Duration::from_secs(8);

/// Where no acknowledged record may be lost, a backup has none that may still fail, and no half of a promotion.
pub fn back_up(world: &mut World, number: usize) -> Result<()> {
    let cluster = &world.clusters[number];
    let is_writing = |host: usize| {
        let node = &world.nodes[host];
        node.trouble.is_some() || node.process.as_ref().is_none_or(|process| process.engine.disk_jobs() > 0)
    };
    let is_settled = !cluster.hosts.clone().any(is_writing)
        && cluster.catalog.iter().all(|it| it.local.recovery.is_none());
    if !cluster.is_lost && (is_settled || world.settings.losses == Losses::Any) {
        let backup = Backup::take(&cluster.catalog, cluster.root())?;
        world.clusters[number].backups.push(backup);
        world.note("backups", format_args!("cluster {number} is backed up"));
    }
    Ok(())
}

/// Gives a lost cluster one of its backups, or else empty storage, on which it hears of the streams from another.
pub fn replace_storage(world: &mut World, number: usize, is_restore: bool) -> Result<()> {
    let others = Vec::from_iter(
        (0..world.clusters.len()).filter(|other| *other != number && !world.clusters[*other].is_lost),
    );
    let now_ms = now_ms(world, world.clusters[number].hosts.start);
    let cluster = &world.clusters[number];
    let backup = match world.rng.choice(others).filter(|_| !is_restore) {
        Some(other) => {
            let heard = world.clusters[other].catalog.iter();
            let mut empty = Backup::default();
            empty.catalog = heard
                .filter_map(|it| recovery::adopt(None, it, &cluster.name, now_ms))
                .map(Rc::new)
                .collect();
            empty
        }
        None => cluster.backups
            [world.rng.usize(..cluster.backups.len()).max(cluster.backups.len().min(2) - 1)]
        .clone(),
    };
    let cluster = &mut world.clusters[number];
    cluster.storage = backup.restore(cluster.root())?;
    cluster.catalog = backup.catalog;
    cluster.is_lost = false;
    world.note("storage replaced", format_args!("cluster {number} is back"));
    Ok(())
}

/// Two promotions that do not know of each other lose records, so only some runs have those.
pub fn promote(world: &mut World, cluster: usize, stream: usize, is_forced: bool) {
    let Some(host) = world.any_node(cluster) else { return };
    let term = world.clusters[cluster].catalog[stream].term();
    let mut definitions = world.clusters.iter().map(|other| &other.catalog[stream]);
    if world.settings.losses != Losses::Any && definitions.any(|other| other.term() > term) {
        return;
    }
    let source = world.trees.number(&world.clusters[cluster].catalog[stream].source);
    let theirs = survey(world, host, source, stream).filter(|theirs| !theirs.is_recovering);
    let known = world.clusters[cluster].catalog[stream].clone();
    let is_ready = known.term() == term && world.clusters[source].catalog[stream].local.recovery.is_none();
    let (what, kind) = match theirs {
        _ if is_forced => ("forced promotions", PromotionKind::Forced),
        Some(theirs) if is_ready && may_hand_over(world, host, stream, &theirs) => {
            ("handovers", PromotionKind::handover_from(&theirs))
        }
        _ => return,
    };
    let next = recovery::promote(&known, &world.clusters[cluster].name, &kind, now_ms(world, host));
    world.record(cluster, what, next);
}

/// Unlike a real one, it does not wait for the copy to catch up, unless the source may have been restored.
fn may_hand_over(world: &World, host: usize, stream: usize, source: &StreamHistory) -> bool {
    let is_checking = |peer: &Node| peer.process.as_ref().is_some_and(|it| it.holds_since.is_some());
    source.shards.iter().all(Option::is_some)
        && forks(world, host, stream).is_empty()
        && !(world.settings.losses == Losses::OneCluster && world.nodes.iter().any(is_checking))
}

fn forks(world: &World, host: usize, stream: usize) -> Vec<(u32, Mark)> {
    let shards = world.history_at(host, stream).into_iter().flat_map(|history| history.shards);
    (0..).zip(shards).filter_map(|(shard, held)| Some((shard, held?.fork?))).collect()
}

/// `calm_for` is the time since the last fault ended.
pub fn settle(world: &mut World, cluster: usize, stream: usize, calm_for: Duration) -> Result<()> {
    let Some(host) = world.any_node(cluster) else { return Ok(()) };
    let known = world.clusters[cluster].catalog[stream].clone();
    let is_current =
        world.history_at(host, stream).is_some_and(|own| own.incarnation == known.local.incarnation);
    let may_lose = world.settings.losses == Losses::Any;
    if let Some(recovery) = &known.local.recovery {
        // A lost cluster may take records with it that a recovery waits for, and that were never acknowledged.
        let may_lack = may_lose || world.has_lost_a_cluster;
        if may_lack && !recovery.is_forced && calm_for >= FORCE_AFTER && world.rng.u8(..6) == 0 {
            promote(world, cluster, stream, true);
        }
    } else if is_current && let forks @ [_, ..] = &forks(world, host, stream)[..] {
        // A handover that has not waited for its copy shows the former source a tail that the new one then gives up.
        let source = &world.clusters[world.trees.number(&known.source)].catalog[stream];
        if !may_lose && known.term().generation > 0 && source.local.recovery.is_some() {
            return Ok(());
        }
        ensure!(may_lose, "violated: cluster {cluster} has diverged at {forks:?}");
        world.note("diverged copies", format_args!("cluster {cluster} has diverged at {forks:?}"));
        match world.rng.u8(..4) {
            0 => promote(world, cluster, stream, true),
            1 => {}
            _ => world.record(
                cluster,
                "rebuilds",
                recovery::rebuild(&known, forks.iter().copied(), now_ms(world, host)),
            ),
        }
    }
    Ok(())
}
