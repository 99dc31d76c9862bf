//! How a node enters its cluster. It says nothing to the others until it knows that its name is free, and it gives up
//! rather than run beside nodes that it cannot work with, since it would take their shards.

use super::{
    absentees::Absentees,
    gossip::{GOSSIP_INTERVAL, Gossip},
    registry::listed_servers,
    roster::{RunId, unheard},
    seeds::{self, Answer},
};
use anyhow::{Result, bail};
use futures_util::future::join_all;
use std::time::{Duration, Instant};
use tailcast_api::AdminClient;
use tailcast_config::Config;
use tailcast_proto::Name;

/// How long a node listens for another of its name, if there has been one.
const NAMESAKE_WAIT: Duration = Duration::from_secs(2);
/// How long a node waits to meet any other. A lone seed has no one to call, but its peers soon call it.
const PEER_WAIT: Duration = Duration::from_secs(3);
const LONE_WAIT: Duration = Duration::from_secs(1);
/// How much longer it waits for one that is known to run.
const GOSSIP_WAIT: Duration = Duration::from_secs(5);

fn name_clash(name: &Name, server: impl std::fmt::Display) -> String {
    format!(
        "the node at {server} is named {name} too; give each node its own `node` in its config, or stop that one first"
    )
}

/// Returns once the node has met its peers, or has waited long enough to think itself the first.
pub async fn join(config: &Config, gossip: &mut Gossip, absentees: &Absentees) -> Result<()> {
    let registry = absentees.registry();
    registry.enter().await?;
    let mut joiner = Joiner::new(config, gossip, absentees);
    if let Err(error) = joiner.join().await {
        gossip.leave().await;
        registry.withdraw().await;
        return Err(error.context("cannot join the cluster"));
    }
    registry.remove(&config.node).await?;
    gossip.finish_joining();
    Ok(())
}

struct Joiner<'a> {
    config: &'a Config,
    gossip: &'a mut Gossip,
    absentees: &'a Absentees,
    began: Instant,
    /// The runs that were in the storage before ours. Of two with one name, the later gives way.
    earlier: Vec<RunId>,
    has_seeds: bool,
}

impl<'a> Joiner<'a> {
    fn new(config: &'a Config, gossip: &'a mut Gossip, absentees: &'a Absentees) -> Self {
        let earlier = absentees.registry().roster().runs().into_iter().map(|(run, _)| run).collect();
        let has_seeds = config.membership.seeds.iter().any(|seed| !config.is_own_server(seed));
        Self { config, gossip, absentees, began: Instant::now(), earlier, has_seeds }
    }

    async fn join(&mut self) -> Result<()> {
        if !self.absentees.registry().is_restart() {
            self.listen_for_namesake().await?;
        }
        self.meet_peers().await
    }

    /// After this, a node that has met no one and knows of no one is the first.
    fn peer_wait(&self) -> Duration {
        let expects_peers = self.has_seeds || self.earlier.iter().any(|run| run.name != self.config.node);
        self.config.membership.dead_after.min(if expects_peers { PEER_WAIT } else { LONE_WAIT })
    }

    async fn listen_for_namesake(&mut self) -> Result<()> {
        let name = &self.config.node;
        loop {
            self.gossip.listen().await;
            let unmet = self.absentees.registry().roster().unmet(Instant::now());
            let on_storage =
                unmet.into_iter().find(|(run, _)| run.name == *name && self.earlier.contains(run));
            if let Some(server) = on_storage.map(|(_, server)| server).or(self.gossip.peers().namesake(false))
            {
                bail!(name_clash(name, server));
            }
            let peers = self.gossip.peers();
            let wait = match () {
                () if peers.knows_namesake() || self.earlier.iter().any(|run| run.name == *name) => {
                    NAMESAKE_WAIT
                }
                () if peers.is_empty() => self.peer_wait(),
                () => Duration::ZERO,
            };
            if self.began.elapsed() >= wait {
                return Ok(());
            }
        }
    }

    async fn meet_peers(&mut self) -> Result<()> {
        let mut met_at = None;
        // Those who have heard only our silence need time to hear the rest.
        let heard_wait = if self.gossip.peers().is_empty() { Duration::ZERO } else { LONE_WAIT };
        let give_up_at = (self.began + self.peer_wait()).max(Instant::now() + heard_wait);
        loop {
            let strangers = self.gossip.tick().await;
            let peers = self.gossip.peers();
            if let Some(server) = peers.namesake(true) {
                bail!(name_clash(&self.config.node, server));
            }
            let has_met = peers.has_proven();
            if let (Some(why), false) = (strangers.first(), has_met) {
                bail!("{why}");
            }
            // Shards are taken by the first view, so it should be complete.
            let has_waited = match has_met {
                _ if strangers.is_empty() && peers.has_unproven() => false,
                true => met_at.get_or_insert_with(Instant::now).elapsed() > 3 * GOSSIP_INTERVAL,
                false => Instant::now() > give_up_at,
            };
            if has_waited && peers.has_settled() {
                return Ok(());
            }
            // Nodes that start together may share a mistake, so having met each other proves nothing.
            if has_waited && self.began.elapsed() > LONE_WAIT {
                match self.why_not_first(has_met) {
                    None => return Ok(()),
                    Some(why) if Instant::now() > give_up_at + GOSSIP_WAIT => bail!(why),
                    Some(_) => {}
                }
            }
        }
    }

    /// The sign that other nodes run, which gossip has not shown.
    fn why_not_first(&self, has_met: bool) -> Option<String> {
        let registry = self.absentees.registry();
        let of_seed = |(server, answer): (String, Answer)| match answer {
            _ if !self.config.membership.seeds.contains(&server) => None,
            Answer::Nobody => None,
            Answer::Peer(run) if registry.roster().members().contains_key(&run) => None,
            Answer::Peer(run) => Some(unheard(&run.name, server)),
            Answer::Stranger(why) => Some(why),
        };
        let on_storage = || registry.roster().unmet(Instant::now()).pop();
        // A node of an earlier release leaves no address and does not touch its proof, but it holds the lock.
        let of_earlier_release = || {
            let (run, _) = registry.roster().runs().into_iter().find(|(_, entry)| entry.is_none())?;
            (!self.has_seeds && !has_met && registry.storage().has_other_users()).then(|| {
                format!(
                    "another node, such as {}, runs on this storage; list its `listen` address in `membership.seeds`",
                    run.name
                )
            })
        };
        let answers = self.absentees.seeds().answers();
        answers
            .into_iter()
            .find_map(of_seed)
            .or_else(|| on_storage().map(|(run, server)| unheard(&run.name, server)))
            .or_else(of_earlier_release)
    }
}

/// Why the nodes that run now would keep one with this config from joining. It changes nothing.
pub async fn check_peers(config: &Config, admin: &AdminClient) -> Vec<String> {
    let Some(storage) = &config.storage else { return Vec::new() };
    let mut servers = [config.membership.seeds.clone(), listed_servers(storage)].concat();
    servers.sort();
    servers.dedup();
    let answers = join_all(servers.iter().map(|server| seeds::ask(admin, config, server))).await;
    let has_peer = answers.iter().any(|answer| matches!(answer, Answer::Peer(_)));
    let obstacle = |(server, answer): (&String, Answer)| match answer {
        Answer::Peer(run) if run.name == config.node => Some(name_clash(&run.name, server)),
        Answer::Stranger(why) if !has_peer && config.membership.seeds.contains(server) => Some(why),
        _ => None,
    };
    servers.iter().zip(answers).filter_map(obstacle).take(1).collect()
}
