//! One round of a node's control plane. The node hears of its peers, the schedule and its parent, late or not at all,
//! and then does what the production rules say.

use super::{
    disk::Mount,
    network,
    node::{Process, Served, number},
    recovery,
    settings::Losses,
    world::World,
};
use anyhow::{Context, Result};
use std::{collections::BTreeSet, sync::Arc, time::Duration};
use tailcast_api::Part;
use tailcast_engine::Command;
use tailcast_proto::{Epochs, ShardKey};
use tailcast_quic::Remote;
use tailcast_schedule::{
    Action, Schedule, Situation, StorageKind, Takeover, Work,
    recovery::{donor_feeds, feed_version},
};

const DEAD_AFTER: Duration = Duration::from_millis(800);
const STARTS_PER_ROUND: usize = 8;

pub fn round(world: &mut World, host: usize) -> Result<()> {
    gossip(world, host)?;
    recovery::round(world, host)?;
    (0..world.settings.streams).try_for_each(|stream| read_catalog(world, host, stream))?;
    let parts: Vec<Part> = world.peers(host).flat_map(Process::parts).collect();
    schedule(world, host, &parts)?;
    (0..world.settings.streams).try_for_each(|stream| reconcile(world, host, stream, &parts))
}

/// Among several nodes, one may go on for some rounds by a definition that another has replaced.
fn read_catalog(world: &mut World, host: usize, stream: usize) -> Result<()> {
    let number = world.nodes[host].cluster;
    if world.clusters[number].storage_kind() == StorageKind::Shared && world.rng.u8(..3) == 0 {
        return Ok(());
    }
    let definition = world.clusters[number].catalog[stream].clone();
    let now = world.instant();
    if world.process(host)?.apply(&definition, now)?
        && !definition.is_written_by(&world.clusters[number].name)
    {
        world.clusters[number].make_directories(&definition)?;
    }
    Ok(())
}

/// A node that has died stays in the view for a while.
fn gossip(world: &mut World, host: usize) -> Result<()> {
    if !world.nodes[host].is_isolated {
        world.nodes[host].gossiped_at = world.now;
    }
    let old = world.process(host)?.owners().view().clone();
    let me = &world.nodes[host];
    let member = |other: usize| {
        let node = &world.nodes[other];
        let is_heard = !me.is_isolated && world.now - node.gossiped_at < DEAD_AFTER;
        let known = node.process.as_ref().map(Process::access);
        known
            .or(old.nodes().iter().find(|old| old.server == network::address(other)))
            .filter(|_| other == host || is_heard)
            .cloned()
    };
    let nodes = world.clusters[me.cluster].hosts.clone().filter_map(member).collect();
    world.process(host)?.set_view(nodes)
}

fn schedule(world: &mut World, host: usize, parts: &[Part]) -> Result<()> {
    let cluster = world.nodes[host].cluster;
    if world.clusters[cluster].storage_kind() == StorageKind::Sole {
        return Ok(());
    }
    let owners = world.process(host)?.owners().clone();
    let view = owners.view();
    let schedule = if view.is_scheduler() {
        // Every node has the reader role, so no child needs an operation.
        let streams = world.process(host)?.served.iter().map(|served| served.holdings.shards());
        let wanted: BTreeSet<_> = streams.flat_map(|shards| owners.wanted_operations(shards, &[])).collect();
        let mut schedule = Schedule::clone(owners.schedule());
        schedule.revise(&wanted, view.nodes(), parts, STARTS_PER_ROUND);
        Arc::new(schedule)
    } else {
        let scheduler = world.peers(host).find(|peer| view.scheduler() == Some(peer.access()));
        scheduler.map_or(&owners, Process::owners).schedule().clone()
    };
    world.process(host)?.set_schedule(schedule);
    Ok(())
}

fn reconcile(world: &mut World, host: usize, stream: usize, parts: &[Part]) -> Result<()> {
    let storage = world.clusters[world.nodes[host].cluster].storage_kind();
    let now = world.instant();
    let node = world.process(host)?;
    let owners = node.owners().clone();
    let generation = node.generation();
    let served = &mut node.served[stream];
    if !served.is_open() {
        return Ok(());
    }
    let lost = served.holdings.leases().filter(|(_, lease)| !lease.is_held());
    let lost_leases: Vec<ShardKey> = lost.map(|(key, _)| key).collect();
    let situation = Situation { owners: &owners, storage, generation, lost_leases: &lost_leases, now };
    let mut must_send = false;
    for action in served.holdings.reconcile(&situation) {
        match action {
            Action::Release(key) => world.process(host)?.send(Command::Release(key))?,
            Action::Take(key, work) => take(world, host, key, work, parts)?,
            Action::SendUpstreams => must_send = true,
        }
    }
    if hear_parent(world, host, stream)? || must_send {
        send_upstreams(world, host, stream)?;
    }
    Ok(())
}

fn take(world: &mut World, host: usize, key: ShardKey, work: Work, parts: &[Part]) -> Result<()> {
    let nonce = world.rng.u64(..);
    let definition = world.process(host)?.served[number(key.stream)].definition.clone();
    let takeover = Takeover::new(key, definition.local.incarnation, work, nonce, parts);
    let cluster = &mut world.clusters[world.nodes[host].cluster];
    let directory = cluster.directory(&definition, key.shard);
    let is_outdated = cluster.catalog[number(key.stream)].local.incarnation != definition.local.incarnation;
    let trouble = world.nodes[host].trouble;
    let mut mount = Mount { storage: &mut cluster.storage, node: host, trouble, rng: &mut world.rng };
    let opened = takeover.open(&directory, &format!("{nonce:x}"), &mut mount);
    // An isolated node may end a forced recovery with records that retention has since dropped.
    let may_lack_files = world.settings.has_retention() && world.settings.losses == Losses::Any;
    let lost_until =
        opened.as_ref().err().and_then(|error| takeover.lost_until(error)).filter(|_| may_lack_files);
    let recovered = match (opened, lost_until) {
        (Err(_), _) if trouble.is_some() || is_outdated => return Ok(()),
        (_, Some(end)) => {
            recovery::handle_lost_files(world, host, key, end);
            return Ok(());
        }
        (opened, None) => opened.context("violated: a shard on a healthy disk cannot be opened")?,
    };
    let epoch = recovered.log.epochs().map(Epochs::last_id);
    world.note(
        "shards taken",
        format_args!("node {host} takes {key:?} as {work:?} at {:?} in {epoch:?}", recovered.latest),
    );
    let node = world.process(host)?;
    let ownership = node.served[number(key.stream)].holdings.record(&takeover, recovered);
    node.send(Command::Own(ownership))
}

/// The node keeps what it knew of a parent that does not answer. Returns whether it has learned anything.
fn hear_parent(world: &mut World, host: usize, stream: usize) -> Result<bool> {
    let served = &world.process(host)?.served[stream];
    let definition = served.definition.clone();
    let old_feeds = served.feeds.clone();
    let keys = served.holdings.shards().keys();
    let parent = world.trees.parent(&definition.tree, world.nodes[host].cluster);
    let feed = |(key, old): (ShardKey, &Option<Remote>)| world.look_up(parent?, key).or(old.clone());
    let feeds: Vec<Option<Remote>> = keys.zip(&old_feeds).map(feed).collect();
    let has_changed = feeds != old_feeds;
    world.process(host)?.served[stream].feeds = feeds;
    Ok(has_changed)
}

fn send_upstreams(world: &mut World, host: usize, stream: usize) -> Result<()> {
    let cluster = world.clusters[world.nodes[host].cluster].name.clone();
    let process = world.process(host)?;
    let Served { definition, holdings, feeds, .. } = &process.served[stream];
    let feeds = donor_feeds(definition).unwrap_or_else(|| feeds.clone());
    let is_joining = definition.tree.joining.contains_key(&cluster);
    let shards = holdings.upstreams(process.owners(), &feeds, feed_version(definition), is_joining);
    process.send(Command::Upstream { stream: definition.id, shards })
}
