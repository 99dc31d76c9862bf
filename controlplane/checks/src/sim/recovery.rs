//! A node's part in promotion and recovery: it hears definitions, checks its start, gathers, and acts on troubles.

use super::{
    node::{Gathering, number},
    settings::Losses,
    world::{Cluster, World},
};
use anyhow::Result;
use std::{collections::BTreeMap, rc::Rc, time::Duration};
use tailcast_api::{Definition, StreamHistory};
use tailcast_engine::{Command, ShardState, Trouble};
use tailcast_proto::{Offset, ShardKey};
use tailcast_schedule::recovery::{Standing, adopt, after_troubles, compare, gather, recover};

const MAX_HOLD: Duration = Duration::from_secs(3);
const PATIENCE: Duration = Duration::from_secs(10);

pub fn round(world: &mut World, host: usize) -> Result<()> {
    check_start(world, host)?;
    handle_troubles(world, host)?;
    if world.process(host)?.owners().view().is_link_prober() {
        for stream in 0..world.settings.streams {
            hear_neighbours(world, host, stream);
            advance_recovery(world, host, stream)?;
        }
    }
    Ok(())
}

pub fn now_ms(world: &World, host: usize) -> u64 {
    world.time_at(host).0 / 1_000_000
}

fn known(world: &World, host: usize, stream: usize) -> Rc<Definition> {
    world.clusters[world.nodes[host].cluster].catalog[stream].clone()
}

/// A node of `cluster` that answers `host`.
fn reach(world: &mut World, host: usize, cluster: usize) -> Option<usize> {
    let own = world.nodes[host].cluster;
    let can_ask = cluster != own && !world.nodes[host].is_isolated && !world.is_cut(own, cluster);
    world.any_node(cluster).filter(|_| can_ask)
}

fn tell(world: &mut World, from: usize, to: usize, stream: usize) {
    let cluster = world.nodes[to].cluster;
    let name = &world.clusters[cluster].name;
    if let Some(next) =
        adopt(Some(&known(world, to, stream)), &known(world, from, stream), name, now_ms(world, to))
    {
        world.record(cluster, "definitions adopted", next);
    }
}

/// From its parent, and from any other cluster.
fn hear_neighbours(world: &mut World, host: usize, stream: usize) {
    let parent = world.trees.parent(&known(world, host, stream).tree, world.nodes[host].cluster);
    let any = world.rng.usize(..world.clusters.len());
    for cluster in parent.into_iter().chain([any]) {
        if let Some(other) = reach(world, host, cluster) {
            tell(world, other, host, stream);
        }
    }
}

pub fn survey(world: &mut World, host: usize, cluster: usize, stream: usize) -> Option<StreamHistory> {
    let other = reach(world, host, cluster)?;
    tell(world, host, other, stream);
    tell(world, other, host, stream);
    world.history_at(other, stream)
}

fn check_start(world: &mut World, host: usize) -> Result<()> {
    let mut is_awaited = false;
    for (stream, other) in world.process(host)?.unchecked.clone() {
        let theirs = survey(world, host, other, stream);
        let cluster = world.nodes[host].cluster;
        let definition = known(world, host, stream);
        let own =
            world.history_at(host, stream).filter(|own| own.incarnation == definition.local.incarnation);
        match theirs.map(|theirs| own.map_or(Standing::Unknown, |own| compare(&own, &theirs))) {
            _ if definition.source != world.clusters[cluster].name => {}
            // A recovery may end without having heard from the other cluster.
            _ if definition.local.recovery.is_some() => continue,
            Some(Standing::Whole) => {}
            Some(Standing::Behind) => {
                let recovering = recover(&definition, [], now_ms(world, host));
                world.record(cluster, "sources that found a copy ahead", recovering);
                continue;
            }
            unsettled => {
                is_awaited |= unsettled.is_some();
                continue;
            }
        }
        world.process(host)?.unchecked.remove(&(stream, other));
    }
    let must_reach_all = world.settings.losses == Losses::OneCluster && world.has_lost_a_cluster;
    let now = world.now;
    let is_current = (0..world.settings.streams).all(|stream| {
        let applied = world.nodes[host].process.as_ref().map(|process| &process.served[stream].definition);
        applied.is_some_and(|applied| Rc::ptr_eq(applied, &known(world, host, stream)))
    });
    let process = world.process(host)?;
    let is_over = |since: &mut Duration| match must_reach_all {
        true => process.unchecked.is_empty(),
        false => !is_awaited || now - *since >= MAX_HOLD,
    };
    // A real node has acted on a definition by the time that it has recorded it.
    if is_current && process.holds_since.take_if(is_over).is_some() {
        process.send(Command::HoldAppends(false))?;
    }
    Ok(())
}

fn handle_troubles(world: &mut World, host: usize) -> Result<()> {
    let cluster = world.nodes[host].cluster;
    let mut found = world.process(host)?.engine.troubles();
    for stream in 0..world.settings.streams {
        let id = known(world, host, stream).id;
        let overtaken = world.process(host)?.engine.states(id).into_iter().filter(ShardState::must_reopen);
        found.extend(overtaken.map(|state| (state.key, state.incarnation, Trouble::StaleCache)));
    }
    found.sort_by_key(|(key, ..)| *key);
    for stream in 0..world.settings.streams {
        let definition = known(world, host, stream);
        let current = found.iter().filter(|(key, incarnation, _)| {
            (number(key.stream), *incarnation) == (stream, definition.local.incarnation)
        });
        let troubles = Vec::from_iter(current.map(|(key, _, trouble)| (key.shard, *trouble)));
        if let Some(next) =
            after_troubles(&definition, &world.clusters[cluster].name, &troubles, now_ms(world, host))
        {
            world.note("troubles", format_args!("node {host} has {troubles:?}"));
            let has_lost = troubles.iter().any(|(_, trouble)| matches!(trouble, Trouble::Superseded(_)));
            world.record(cluster, if has_lost { "histories set aside" } else { "caches dropped" }, next);
        }
    }
    Ok(())
}

pub fn handle_lost_files(world: &mut World, host: usize, key: ShardKey, end: Offset) {
    let next = recover(&known(world, host, number(key.stream)), [(key.shard.0, end)], now_ms(world, host));
    world.record(world.nodes[host].cluster, "sources that found their files gone", next);
}

/// It goes by the answers of earlier rounds, so those are always out of date.
fn advance_recovery(world: &mut World, host: usize, stream: usize) -> Result<()> {
    let definition = known(world, host, stream);
    let earlier = world.process(host)?.gatherings.remove(&stream).filter(|it| it.term == definition.term());
    let Some(recovery) = &definition.local.recovery else { return Ok(()) };
    let now = world.now;
    let mut gathering =
        earlier.unwrap_or(Gathering { term: definition.term(), began: now, heard: BTreeMap::new() });
    gathering.heard.retain(|_, (at, _)| now - *at < PATIENCE);
    let cluster = world.nodes[host].cluster;
    let others = gathering.heard.iter().map(|(name, (_, history))| (name.clone(), history.clone())).collect();
    let must_reach_all = world.settings.losses != Losses::Any && recovery.required.is_none();
    let is_heard = |(number, other): (usize, &Cluster)| {
        number == cluster || other.is_lost || gathering.heard.contains_key(&other.name)
    };
    let is_patient = must_reach_all || now - gathering.began < PATIENCE;
    if (!must_reach_all || world.clusters.iter().enumerate().all(is_heard))
        && let Some(own) = world.history_at(host, stream)
        && let Some(next) = gather(&definition, &own, &others, is_patient, now_ms(world, host))
    {
        let kind = if next.local.recovery.is_none() { "recoveries ended" } else { "steps of recoveries" };
        world.record(cluster, kind, next);
    }
    for other in 0..world.clusters.len() {
        let name = world.clusters[other].name.clone();
        if recovery.required.as_ref().is_none_or(|required| *required == name)
            && let Some(history) = survey(world, host, other, stream)
        {
            gathering.heard.insert(name, (now, history));
        } else if world.clusters[other].is_lost && must_reach_all {
            gathering.heard.remove(&name);
        }
    }
    world.process(host)?.gatherings.insert(stream, gathering);
    Ok(())
}
