//! What the coordinator needs of its node.

use std::pin::Pin;
use tailcast_api::{AdminClient, Definition, StreamHistory};
use tailcast_proto::{Name, StreamId};

pub type Task<'a, T> = Pin<Box<dyn Future<Output = T> + Send + 'a>>;

/// Where the cluster's coordinator is.
pub enum Place {
    Here,
    /// On the node with this instance.
    There(u64, AdminClient),
    /// The node has yet to meet the others.
    Unknown,
}

pub trait Host: Send + Sync + 'static {
    fn cluster(&self) -> &Name;

    /// Whether other nodes use the same storage.
    fn is_shared(&self) -> bool;

    fn coordinator(&self) -> Place;

    /// A live stream, as far as the node has heard.
    fn stream(&self, name: &Name) -> Option<Definition>;

    /// Hears of the streams that other nodes have just created.
    fn refresh(&self) -> Task<'_, ()>;

    fn history(&self, stream: StreamId) -> Task<'_, anyhow::Result<StreamHistory>>;

    /// `None` if the topology lacks the cluster.
    fn other_cluster(&self, name: &Name) -> Option<AdminClient>;
}
