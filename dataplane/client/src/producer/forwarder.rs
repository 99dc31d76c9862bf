//! Passing on appends that another protocol's producers have batched, and perhaps numbered, themselves.

use super::{
    common::Common,
    outbox::{Batch, Outbox},
    promises::Promises,
    receipt::Receipt,
    sender,
    source::SourceFinder,
};
use crate::{Error, cluster::Cluster};
use std::sync::Arc;
use tailcast_api::Definition;
use tailcast_proto::{ProducerId, ShardId, batch::Compression};

/// The way to a stream's source from any cluster that holds the stream.
#[derive(Clone)]
pub struct Forwarder {
    cluster: Cluster,
    source: Arc<SourceFinder>,
}

impl Forwarder {
    pub(crate) async fn open(cluster: Cluster, stream: &Definition) -> Result<Self, Error> {
        let access = cluster.look_up_again(stream).await?;
        let is_copy = access.cluster != access.stream.source;
        let source = Arc::new(SourceFinder::new(cluster.clone(), access));
        if is_copy {
            source.refresh().await?;
        }
        source.require_attributes().await?;
        Ok(Self { cluster, source })
    }

    /// With an id, the appends bring their own numbers.
    pub fn shard(&self, shard: u32, id: Option<ProducerId>) -> ShardForwarder {
        let shard = ShardId(shard);
        let access = self.source.latest().access.clone();
        let common =
            Common::with_source(self.cluster.clone(), access, self.source.clone(), Compression::None);
        let promises = id.map_or_else(|| Promises::new(shard), |id| Promises::none(shard, id));
        ShardForwarder(sender::spawn(common.into(), shard, promises))
    }
}

/// One producer's appends to one shard. After an append has failed, other than by being declined, all later ones do.
pub struct ShardForwarder(Arc<Outbox>);

impl ShardForwarder {
    /// `records` are `count` records as an append has them. They get consecutive sequences, unless a crash cuts them
    /// in two. Its caller bounds what waits.
    pub fn send(&self, first: Option<u64>, records: Vec<u8>, count: u64) -> Result<Receipt, Error> {
        self.0.push_batch(Batch { records, count, first, ..Batch::default() })
    }

    /// Whether it takes no more appends.
    pub fn has_failed(&self) -> bool {
        self.0.has_failed()
    }
}

impl Drop for ShardForwarder {
    fn drop(&mut self) {
        self.0.close();
    }
}
