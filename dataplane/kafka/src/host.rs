//! What the listener needs of its node.

use std::{pin::Pin, time::Duration};
use tailcast_api::{
    Definition, NewStream, Settings,
    group::{AnyReply, GroupError, GroupRequest},
};
use tailcast_proto::{Name, StreamId};
use tailcast_trust::{Actor, Denial};

pub type Task<'a, T> = Pin<Box<dyn Future<Output = T> + Send + 'a>>;

/// A live node of the cluster.
#[derive(Clone, Debug)]
pub struct Node {
    pub name: Name,
    /// The `HOST:PORT` of its listener, if it has one.
    pub address: Option<String>,
    pub is_coordinator: bool,
}

/// An error names the cause and the remedy.
pub trait Host: Send + Sync + 'static {
    fn nodes(&self) -> Vec<Node>;

    /// This and the next two know the live streams that the cluster holds.
    fn stream(&self, name: &Name) -> Option<Definition>;

    fn stream_by_id(&self, id: StreamId) -> Option<Definition>;

    fn streams(&self) -> Vec<Definition>;

    /// Whether any cluster has a stream of this name.
    fn is_taken(&self, name: &Name) -> bool;

    /// Hears of the streams that other nodes have just created.
    fn refresh(&self) -> Task<'_, ()>;

    /// The node that owns each shard.
    fn owners(&self, stream: &Definition) -> Vec<Option<Name>>;

    /// All that the source had this long ago is in this cluster.
    fn staleness(&self, stream: StreamId) -> Task<'_, Option<Duration>>;

    /// The stream that `create` would make. It changes nothing.
    fn draft(&self, new: &NewStream) -> Result<Definition, String>;

    /// Fails if `update` would. It changes nothing.
    fn check_update(&self, stream: &Definition, settings: &Settings) -> Result<(), String>;

    /// This and the next three put a change into the audit log, as that of `actor`.
    fn create(&self, new: NewStream, actor: Actor) -> Task<'_, Result<Definition, String>>;

    fn update(&self, name: Name, settings: Settings, actor: Actor) -> Task<'_, Result<Definition, String>>;

    fn delete(&self, name: Name, id: StreamId, actor: Actor) -> Task<'_, Result<Definition, String>>;

    fn group(&self, request: GroupRequest, actor: Actor) -> Task<'_, Result<AnyReply, GroupError>>;

    /// A client has been refused for its credential or its quota.
    fn deny(&self, denial: Denial);
}
