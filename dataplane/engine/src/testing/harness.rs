//! A context with a clock that a test moves.

use super::channels::FakeChannels;
use crate::common::{Cluster, Context, Counters, WallClock};
use std::{
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
    task::Wake,
    time::{Duration, Instant},
};
use tailcast_proto::{
    Time,
    message::{Message, Refusal},
    placement::{Duty, Member, Placement, Replicas, Role},
};
use tailcast_quic::{ChannelId, Remote};

pub struct Harness {
    pub now: Instant,
    pub time: Time,
    pub cluster: Cluster,
    pub channels: FakeChannels,
    pub counters: Counters,
}

impl Harness {
    /// The first of `nodes` nodes.
    pub fn new(nodes: usize) -> Self {
        Self {
            now: Instant::now(),
            time: Time(1_000_000_000_000),
            cluster: cluster(nodes),
            channels: FakeChannels::default(),
            counters: Counters::default(),
        }
    }

    pub fn cx(&mut self) -> Context<'_> {
        let Self { cluster, channels, counters, .. } = self;
        Context { now: self.now, clock: WallClock::Simulated(self.time), cluster, channels, counters }
    }

    pub fn pass(&mut self, time: Duration) {
        self.now += time;
        self.time.0 += time.as_nanos() as u64;
    }

    /// Asserts that the channel has been closed with a refusal of this kind, and returns its text.
    #[track_caller]
    pub fn refusal(&mut self, channel: ChannelId, expected: Refusal) -> String {
        assert!(self.channels.get(channel).is_closed);
        match self.channels.take_sent(channel).pop() {
            Some(Message::Refused { why, text }) if why == expected => text,
            other => panic!("expected a refusal as {expected:?}, and got {other:?}"),
        }
    }
}

/// The view of the first of `nodes` nodes, each of which holds every chunk and head. A member's id is its index.
pub fn cluster(nodes: usize) -> Cluster {
    let roles = vec![Role::DataCache, Role::MetadataCache];
    let member = |id| Member { id, instance: id, duty: Duty::Active, roles: roles.clone() };
    let members = (0..nodes as u64).map(member).collect();
    Cluster {
        placement: Arc::new(Placement { members, replicas: Replicas { data: nodes, metadata: nodes } }),
        nodes: (0..nodes as u16).map(remote).map(|node| (vec![node.address], node.certificate)).collect(),
        me: Some(0),
    }
}

pub fn remote(number: u16) -> Remote {
    Remote {
        address: SocketAddr::from(([127, 0, 0, 1], 9000 + number)),
        certificate: [].into(),
        cluster: None,
    }
}

/// A waker that counts.
#[derive(Default)]
pub struct Wakes(AtomicUsize);

impl Wakes {
    pub fn count(&self) -> usize {
        self.0.load(SeqCst)
    }
}

impl Wake for Wakes {
    fn wake(self: Arc<Self>) {
        self.0.fetch_add(1, SeqCst);
    }
}
