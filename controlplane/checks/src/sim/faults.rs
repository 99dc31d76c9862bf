//! What goes wrong, and how it ends.

use super::{
    backup::walk,
    disk::Trouble,
    event::{Event, Fault},
    network::Weather,
    operator,
    settings::Losses,
    world::World,
};
use anyhow::Result;
use std::time::Duration;

const YEAR_NANOS: i64 = 365 * 86_400 * 1_000_000_000;

/// Half of them strike a source.
fn draw_fault(world: &mut World) -> Fault {
    let rng = &mut world.rng;
    let any = rng.usize(..world.clusters.len());
    let stream = &world.clusters[any].catalog[rng.usize(..world.settings.streams)];
    let cluster = if rng.bool() { world.trees.number(&stream.source) } else { any };
    let host = rng.usize(world.clusters[cluster].hosts.clone());
    let may_lose = match world.settings.losses {
        Losses::None => false,
        Losses::OneCluster => !world.has_lost_a_cluster,
        Losses::Any => !world.clusters[cluster].is_lost,
    };
    match rng.u8(..if may_lose { 18 } else { 14 }) {
        14..=16 => Fault::Restore(cluster),
        17 => Fault::Destroy(cluster),
        0 | 1 => Fault::Kill(host),
        2 | 3 => Fault::PowerCut(cluster),
        4 => Fault::Pause(host),
        5 => Fault::Isolate(host),
        6 => Fault::Disk(host, Trouble::Full),
        7 | 8 => Fault::Disk(host, Trouble::FailingSyncs),
        9 => Fault::Disk(host, Trouble::Slow),
        10 => Fault::ClockStep(host, rng.i64(-YEAR_NANOS..YEAR_NANOS) >> rng.u32(..30)),
        11 => {
            let parent = world.trees.parent(&stream.tree, cluster);
            Fault::Partition([cluster, parent.unwrap_or_else(|| rng.usize(..world.clusters.len()))])
        }
        12 => Fault::Weather(Weather::draw(rng)),
        _ => Fault::DropJumbos,
    }
}

pub fn strike(world: &mut World) -> Result<()> {
    let fault = draw_fault(world);
    // The longest outlasts a connection's idle timeout.
    let longest = [100, 1000, 1000, 1000, 3000, 3000, 12_000][world.rng.usize(..7)];
    let lasts = world.up_to(Duration::from_millis(longest));
    world.note(fault.name(), format_args!("{fault:?} for {lasts:?}"));
    set(world, fault, true)?;
    world.faults += 1;
    world.after(lasts, Event::EndFault(fault));
    Ok(())
}

pub fn set(world: &mut World, fault: Fault, is_on: bool) -> Result<()> {
    match fault {
        Fault::Kill(host) if is_on => world.nodes[host].process = None,
        Fault::Kill(host) => world.start(host)?,
        Fault::PowerCut(cluster) => {
            world.clusters[cluster]
                .hosts
                .clone()
                .try_for_each(|host| set(world, Fault::Kill(host), is_on))?;
            if is_on {
                let cluster = &mut world.clusters[cluster];
                let mut shards = walk(cluster.root())?;
                shards.retain(|path| path.is_dir() && !path.starts_with(cluster.root().join("aside")));
                cluster.storage.cut_power(&shards, &mut world.rng)?;
            }
        }
        Fault::Restore(cluster) | Fault::Destroy(cluster) => {
            world.has_lost_a_cluster = true;
            world.clusters[cluster].is_lost = true;
            if !is_on {
                operator::replace_storage(world, cluster, matches!(fault, Fault::Restore(_)))?;
            }
            world.clusters[cluster]
                .hosts
                .clone()
                .try_for_each(|host| set(world, Fault::Kill(host), is_on))?;
        }
        Fault::Pause(host) => {
            world.nodes[host].is_paused = is_on;
            world.wake(host, Duration::ZERO);
        }
        Fault::Isolate(host) => world.nodes[host].is_isolated = is_on,
        Fault::Disk(host, trouble) => world.nodes[host].trouble = is_on.then_some(trouble),
        Fault::ClockStep(host, nanos) => world.nodes[host].clock_error = if is_on { nanos } else { 0 },
        Fault::Partition(ends) if is_on => world.partitions.push(ends),
        Fault::Partition(ends) => world.partitions.retain(|other| *other != ends),
        Fault::Weather(weather) => world.weather = if is_on { weather } else { Weather::CALM },
        // Half of these paths never heal.
        Fault::DropJumbos => world.drops_jumbos = is_on || world.rng.bool(),
    }
    Ok(())
}
