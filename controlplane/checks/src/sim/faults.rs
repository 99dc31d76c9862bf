//! What goes wrong, and how it ends.

use super::{
    disk::Trouble,
    network::Weather,
    world::{Event, World},
};
use anyhow::Result;
use std::time::Duration;

const YEAR_NANOS: i64 = 365 * 86_400 * 1_000_000_000;

#[derive(Clone, Copy, Debug)]
pub enum Fault {
    Kill(usize),
    /// Of a whole cluster and its storage.
    PowerCut(usize),
    Pause(usize),
    Isolate(usize),
    Disk(usize, Trouble),
    ClockStep(usize, i64),
    Partition([usize; 2]),
    Weather(Weather),
    DropJumbos,
}

impl Fault {
    fn name(self) -> &'static str {
        match self {
            Self::Kill(_) => "kills",
            Self::PowerCut(_) => "power cuts",
            Self::Pause(_) => "pauses",
            Self::Isolate(_) => "isolated nodes",
            Self::Disk(_, Trouble::Full) => "full disks",
            Self::Disk(_, Trouble::FailingSyncs) => "disks that fail syncs",
            Self::Disk(_, Trouble::Slow) => "slow disks",
            Self::ClockStep(..) => "clock steps",
            Self::Partition(_) => "partitions",
            Self::Weather(_) => "spells of loss, duplication and reordering",
            Self::DropJumbos => "paths that drop jumbo frames",
        }
    }
}

impl World {
    /// Half of them strike a source.
    fn draw_fault(&mut self) -> Fault {
        let rng = &mut self.rng;
        let among = if rng.bool() { self.settings.streams } else { self.clusters.len() };
        let cluster = rng.usize(..among);
        let host = rng.usize(self.clusters[cluster].hosts.clone());
        match rng.u8(..14) {
            0 | 1 => Fault::Kill(host),
            2 | 3 => Fault::PowerCut(cluster),
            4 => Fault::Pause(host),
            5 => Fault::Isolate(host),
            6 => Fault::Disk(host, Trouble::Full),
            7 | 8 => Fault::Disk(host, Trouble::FailingSyncs),
            9 => Fault::Disk(host, Trouble::Slow),
            10 => Fault::ClockStep(host, rng.i64(-YEAR_NANOS..YEAR_NANOS) >> rng.u32(..30)),
            11 => {
                let parent = self.trees.parent(&self.trees.current[0].1, cluster);
                Fault::Partition([cluster, parent.unwrap_or_else(|| rng.usize(..self.clusters.len()))])
            }
            12 => Fault::Weather(Weather::draw(rng)),
            _ => Fault::DropJumbos,
        }
    }

    pub fn strike(&mut self) -> Result<()> {
        let fault = self.draw_fault();
        // The longest outlasts a connection's idle timeout.
        let longest = [100, 1000, 1000, 1000, 3000, 3000, 12_000][self.rng.usize(..7)];
        let lasts = self.up_to(Duration::from_millis(longest));
        self.note(fault.name(), format_args!("{fault:?} for {lasts:?}"));
        self.set(fault, true)?;
        self.faults += 1;
        self.after(lasts, Event::Mend(fault));
        Ok(())
    }

    pub fn set(&mut self, fault: Fault, is_on: bool) -> Result<()> {
        match fault {
            Fault::Kill(host) if is_on => self.nodes[host].process = None,
            Fault::Kill(host) => self.start(host)?,
            Fault::PowerCut(cluster) => {
                self.clusters[cluster]
                    .hosts
                    .clone()
                    .try_for_each(|host| self.set(Fault::Kill(host), is_on))?;
                if is_on {
                    let cluster = &mut self.clusters[cluster];
                    let shards: Vec<_> = self.settings.keys().map(|key| cluster.directory(key)).collect();
                    cluster.storage.cut_power(&shards, &mut self.rng)?;
                }
            }
            Fault::Pause(host) => {
                self.nodes[host].is_paused = is_on;
                self.wake(host, Duration::ZERO);
            }
            Fault::Isolate(host) => self.nodes[host].is_isolated = is_on,
            Fault::Disk(host, trouble) => self.nodes[host].trouble = is_on.then_some(trouble),
            Fault::ClockStep(host, nanos) => self.nodes[host].clock_error = if is_on { nanos } else { 0 },
            Fault::Partition(ends) if is_on => self.partitions.push(ends),
            Fault::Partition(ends) => self.partitions.retain(|other| *other != ends),
            Fault::Weather(weather) => self.weather = if is_on { weather } else { Weather::CALM },
            // Half of these paths never heal.
            Fault::DropJumbos => self.drops_jumbos = is_on || self.rng.bool(),
        }
        Ok(())
    }
}
