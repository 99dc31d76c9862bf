//! One round of a node's control plane: it gossips, schedules, takes and releases shards, and names their upstreams.

use super::{
    disk::Mount,
    node::{self, Process, number, writer_of},
    world::World,
};
use anyhow::{Context, Result};
use std::{collections::BTreeSet, sync::Arc, time::Duration};
use tailcast_api::Part;
use tailcast_engine::{Command, Ownership, Task, Upstream};
use tailcast_proto::{Offset, ShardKey, lease::Claimant};
use tailcast_quic::Remote;
use tailcast_schedule::Work;
use tailcast_store::{Origin, recover_on};

const DEAD_AFTER: Duration = Duration::from_millis(800);
const RETAKE_AFTER: Duration = Duration::from_secs(1);
const STARTS_PER_ROUND: usize = 8;
const MAX_WARM_BYTES: usize = 32 << 20;

impl World {
    fn process(&mut self, host: usize) -> Result<&mut Process> {
        self.nodes[host].process.as_mut().context("only a running node is conducted")
    }

    /// Itself, and the nodes of its cluster that answer it.
    fn peers(&self, host: usize) -> impl Iterator<Item = &Process> {
        let me = &self.nodes[host];
        self.clusters[me.cluster].hosts.clone().filter_map(move |other| match other == host {
            true => me.process.as_ref(),
            false => self.nodes[other].answering().filter(|_| !me.is_isolated),
        })
    }

    /// Where a random node of the cluster says that the shard is written.
    pub fn look_up(&mut self, cluster: usize, key: ShardKey) -> Option<Remote> {
        let asked = self.nodes[self.rng.usize(self.clusters[cluster].hosts.clone())].answering()?;
        asked.owner(key, number(key.stream) == cluster).map(node::remote)
    }

    pub fn conduct(&mut self, host: usize) -> Result<()> {
        self.gossip(host)?;
        let parts: Vec<Part> = self.peers(host).flat_map(Process::parts).collect();
        self.schedule(host, &parts)?;
        for stream in 0..self.settings.streams {
            let keys: Vec<ShardKey> =
                self.settings.keys().filter(|key| number(key.stream) == stream).collect();
            let has_taken = self.settle(host, &keys, &parts)?;
            self.name_upstreams(host, &keys, has_taken)?;
        }
        Ok(())
    }

    /// A node that has died stays in the view for a while.
    fn gossip(&mut self, host: usize) -> Result<()> {
        if !self.nodes[host].is_isolated {
            self.nodes[host].gossiped_at = self.now;
        }
        let (me, old) = (&self.nodes[host], &self.nodes[host].process.as_ref().context("it runs")?.view);
        let member = |other: usize| {
            let (node, address) = (&self.nodes[other], super::network::address(other));
            let is_heard = !me.is_isolated && self.now - node.gossiped_at < DEAD_AFTER;
            let known = node.process.as_ref().map(|process| &process.access);
            known
                .or(old.iter().find(|old| old.server == address))
                .filter(|_| other == host || is_heard)
                .cloned()
        };
        let view = self.clusters[me.cluster].hosts.clone().filter_map(member).collect();
        self.process(host)?.see(view)
    }

    fn schedule(&mut self, host: usize, parts: &[Part]) -> Result<()> {
        let cluster = self.nodes[host].cluster;
        let is_wanted = |key: &ShardKey| self.clusters[cluster].is_shared() && number(key.stream) != cluster;
        let wanted: BTreeSet<_> = self.settings.keys().filter(is_wanted).map(writer_of).collect();
        let scheduler = self.process(host)?.view[0].instance;
        let heard =
            self.peers(host).find(|peer| peer.access.instance == scheduler).map(|peer| peer.schedule.clone());
        let process = self.process(host)?;
        if scheduler == process.access.instance {
            process.schedule.revise(&wanted, &process.view, parts, STARTS_PER_ROUND);
        } else if let Some(heard) = heard {
            process.schedule = heard;
        }
        Ok(())
    }

    /// Returns whether it took a shard.
    fn settle(&mut self, host: usize, keys: &[ShardKey], parts: &[Part]) -> Result<bool> {
        let (cluster, stream, now) = (self.nodes[host].cluster, number(keys[0].stream), self.instant());
        let (is_shared, process, mut takings) =
            (self.clusters[cluster].is_shared(), self.process(host)?, Vec::new());
        for &key in keys {
            let me = process.access.instance;
            let wanted = match stream == cluster {
                true => process.owner(key, true).filter(|owner| owner.instance == me).map(|_| Work::Source),
                false if !is_shared => Some(Work::Copy(None)),
                false => {
                    let given = process.schedule.get(&writer_of(key));
                    given.filter(|given| given.node == me).map(|given| Work::Copy(Some(given)))
                }
            };
            let holdings = &mut process.served[stream].holdings;
            let holding = &mut holdings.shards[key.shard.index()];
            if std::mem::replace(&mut holding.wanted, wanted) != wanted {
                holdings.take_at = now;
            }
            takings.extend(holding.to_take().filter(|_| now >= holdings.take_at).map(|work| (key, work)));
            let is_fenced =
                holding.running().is_some() && holding.lease.as_ref().is_some_and(|lease| !lease.is_held());
            if holding.should_release() || is_fenced {
                process.send(Command::Release(key))?;
            }
        }
        for &(key, work) in &takings {
            self.process(host)?.served[stream].holdings.take_at = now + RETAKE_AFTER;
            let cached = parts
                .iter()
                .filter(|part| part.id == key.stream)
                .filter_map(|part| part.cached[key.shard.index()]);
            self.take(host, key, work, cached.max().map_or(Offset::MAX, Offset))?;
        }
        Ok(!takings.is_empty())
    }

    fn take(&mut self, host: usize, key: ShardKey, work: Work, published: Offset) -> Result<()> {
        let (cluster, nonce) = (&mut self.clusters[self.nodes[host].cluster], self.rng.u64(..));
        let (directory, holder) = (cluster.directory(key), format!("{nonce:x}"));
        let (origin, task) = match work {
            Work::Source => {
                let origin = if cluster.is_shared() { Origin::Leased(&holder) } else { Origin::Source };
                (origin, Task::Source(self.settings.policy.rollover))
            }
            Work::Copy(given) => (
                Origin::Copy,
                Task::Copy(given.map(|given| Claimant { epoch: given.epoch, writer: given.node, nonce })),
            ),
            Work::Mirror => unreachable!("every node has the reader role"),
        };
        let trouble = self.nodes[host].trouble;
        let mut mount = Mount { storage: &mut cluster.storage, node: host, trouble, rng: &mut self.rng };
        let recovered = match recover_on(&mut mount, &directory, key, origin, published, MAX_WARM_BYTES) {
            Err(_) if trouble.is_some() => return Ok(()),
            result => result.context("violated: a shard on a healthy disk cannot be opened")?,
        };
        self.note(
            "shards taken",
            format_args!("node {host} takes {key:?} as {work:?} at {:?}", recovered.latest),
        );
        let (process, tenure) = (self.process(host)?, Arc::new(()));
        let holding = &mut process.served[number(key.stream)].holdings.shards[key.shard.index()];
        (holding.taken, holding.tenure, holding.lease) =
            (Some(work), Arc::downgrade(&tenure), recovered.log.lease().cloned());
        process.send(Command::Own(Box::new(Ownership { key, recovered, published, task, tenure })))
    }

    /// It hears of a new tree after some rounds, and keeps what it knew of a parent that does not answer.
    fn name_upstreams(&mut self, host: usize, keys: &[ShardKey], must_send: bool) -> Result<()> {
        let (cluster, stream) = (self.nodes[host].cluster, number(keys[0].stream));
        if self.rng.u8(..3) == 0 {
            self.process(host)?.served[stream].tree = self.trees.current[stream].clone();
        }
        let served = &self.process(host)?.served[stream];
        let (known, before) = (served.tree.clone(), served.upstreams.clone());
        let Some(parent) = self.trees.parent(&known.1, cluster) else { return Ok(()) };
        let is_joining = self.trees.is_joining(&known.1, cluster);
        let upstream = |(key, old): (&ShardKey, &Upstream)| Upstream {
            remote: self.look_up(parent, *key).or(old.remote.clone().filter(|_| old.version == known.0)),
            version: known.0,
            is_joining,
        };
        let upstreams: Vec<Upstream> = keys.iter().zip(&before).map(upstream).collect();
        let process = self.process(host)?;
        if must_send || upstreams != before {
            process.send(Command::Upstream { stream: keys[0].stream, shards: upstreams[..].into() })?;
        }
        process.served[stream].upstreams = upstreams;
        Ok(())
    }
}
