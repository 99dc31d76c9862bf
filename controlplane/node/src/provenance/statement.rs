//! What a cluster signs.

use crate::change_log::Topic;
use serde::{Deserialize, Serialize};
use tailcast_api::{Definition, LinkReport, Topology};
use tailcast_proto::{Name, StreamId};

/// The text that is signed is its JSON.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Statement {
    Stream(Box<Definition>),
    Topology(Topology),
    Report(Name, LinkReport),
}

/// What a statement is about. A later one replaces an earlier one of the same subject.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Subject {
    /// In one generation, and from one source.
    Stream(StreamId, u32, Name),
    Topology,
    Report(Name),
}

impl From<&Definition> for Statement {
    fn from(stream: &Definition) -> Self {
        Self::Stream(Definition { local: Default::default(), ..stream.clone() }.into())
    }
}

impl Statement {
    /// The one cluster that can have made it. A topology from a config's file has none.
    pub(super) fn author(&self) -> Option<&Name> {
        match self {
            Self::Stream(stream) => Some(&stream.source),
            Self::Topology(topology) => topology.author.as_ref(),
            Self::Report(cluster, _) => Some(cluster),
        }
    }

    pub(super) fn subject(&self) -> Subject {
        match self {
            Self::Stream(stream) => Subject::Stream(stream.id, stream.generation, stream.source.clone()),
            Self::Topology(_) => Subject::Topology,
            Self::Report(cluster, _) => Subject::Report(cluster.clone()),
        }
    }

    /// It rises from each statement of a subject to the next.
    pub(super) fn rank(&self) -> (u64, u64) {
        match self {
            Self::Stream(stream) => (stream.edited_ms, stream.version),
            Self::Topology(Topology { version, .. }) | Self::Report(_, LinkReport { version, .. }) => {
                (0, *version)
            }
        }
    }

    pub(super) fn describe(&self) -> String {
        match self {
            Self::Stream(stream) => format!("a definition of stream {}", stream.name),
            Self::Topology(topology) => format!("version {} of the topology", topology.version),
            Self::Report(cluster, _) => format!("a report on the links of cluster {cluster}"),
        }
    }

    pub fn into_stream(self) -> Option<Definition> {
        if let Self::Stream(stream) = self { Some(*stream) } else { None }
    }
}

impl Subject {
    pub fn topic(&self) -> Topic {
        match self {
            Self::Stream(id, ..) => Topic::Stream(*id),
            Self::Topology => Topic::Topology,
            Self::Report(cluster) => Topic::Report(cluster.clone()),
        }
    }

    pub fn stream(&self) -> Option<StreamId> {
        if let Self::Stream(id, ..) = self { Some(*id) } else { None }
    }

    /// No subject of the stream comes before it.
    pub fn first_of(stream: StreamId) -> Self {
        Self::Stream(stream, 0, "0".parse().expect("a valid name"))
    }
}
