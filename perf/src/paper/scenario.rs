//! The paper's experiments, at their published sizes. Their minutes become seconds.

use clap::ValueEnum;
use tailcast_api::NodeStatus;
use tailcast_proto::placement::Role;

pub const SHARDS: u32 = 120;

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
pub enum Scenario {
    #[value(name = "1a")]
    Ideal,
    #[value(name = "1b")]
    Spike,
    #[value(name = "1c")]
    SpikeAtEachHop,
    #[value(name = "1d")]
    TwoReplicasLost,
    #[value(name = "2a")]
    SmoothScaling,
    #[value(name = "2b")]
    AbruptScaling,
    #[value(name = "2c")]
    Backlog,
    DataOutage,
    CacheOutage,
}

/// What happens once the load has settled.
#[derive(Clone, Copy, PartialEq)]
pub enum Event {
    /// From this many consumers to all, evenly. The delay counts once all are there.
    RampThenHold(u32),
    /// The same, and it counts throughout.
    Ramp(u32),
    /// From none to all at once.
    Jump,
    /// The leaf's nodes with any of these roles and none but those of the caches are killed, up to this many.
    Kill(&'static [Role], usize),
    /// The producer of half of the shards stops, and then sends all that it has missed.
    Pause,
}

pub struct Shape {
    pub title: &'static str,
    pub mbps: f64,
    pub consumers: u32,
    pub shards_each: u32,
    pub is_in_every_cluster: bool,
    pub event: Event,
    /// The most that p99 may be, as a share of the steady p99 of paper settings.
    pub target: Option<f64>,
}

const CACHES: &[Role] = &[Role::DataCache, Role::MetadataCache];

impl Scenario {
    pub fn name(self) -> String {
        self.to_possible_value().map(|value| value.get_name().into()).unwrap_or_default()
    }

    pub fn shape(self) -> Shape {
        let first = |title, event, target| Shape {
            title,
            mbps: 240.0,
            consumers: 4000,
            shards_each: 4,
            is_in_every_cluster: false,
            event,
            target,
        };
        let second = |title, event, target| Shape {
            mbps: 480.0,
            consumers: 6500,
            shards_each: 20,
            ..first(title, event, target)
        };
        match self {
            Self::Ideal => Shape {
                consumers: 7950,
                ..first("1(a), the ideal case", Event::RampThenHold(1500), Some(0.5))
            },
            Self::Spike => first("1(b), a jump", Event::Jump, Some(1.0)),
            Self::SpikeAtEachHop => {
                Shape { is_in_every_cluster: true, ..first("1(c), a jump at every hop", Event::Jump, None) }
            }
            Self::TwoReplicasLost => first("1(d), two replicas lost", Event::Kill(CACHES, 2), Some(1.0)),
            Self::SmoothScaling => {
                Shape { consumers: 20_000, ..second("2(a), a smooth resize", Event::Ramp(1000), Some(1.0)) }
            }
            Self::AbruptScaling => second("2(b), an abrupt resize", Event::Jump, Some(1.0)),
            Self::Backlog => second("2(c), a backlog", Event::Pause, None),
            Self::DataOutage => {
                first("The data cache lost", Event::Kill(&[Role::DataCache], usize::MAX), None)
            }
            Self::CacheOutage => first("Both caches lost", Event::Kill(CACHES, usize::MAX), None),
        }
    }
}

impl Event {
    pub fn victims(self, mut nodes: Vec<NodeStatus>) -> Vec<NodeStatus> {
        let Self::Kill(roles, most) = self else { return Vec::new() };
        // Spares are for replacing a few, and die with the rest in an outage.
        nodes.retain(|node| node.duty.takes_writes() || most == usize::MAX);
        nodes.retain(|node| {
            node.roles.iter().any(|role| roles.contains(role))
                && node.roles.iter().all(|role| CACHES.contains(role))
        });
        nodes.truncate(most);
        nodes
    }
}
