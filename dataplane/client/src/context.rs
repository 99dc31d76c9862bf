//! What a `Client` hands to the consumers, tables and files that it opens: their cluster, and the state that they
//! share.

use crate::{
    Error,
    cluster::{Cluster, Lookups},
    read::{Fallbacks, Fetcher, Fetchers, RdmaDevice, ReadOptions},
};
use std::sync::{Arc, LazyLock};
use tailcast_api::{Access, AdminClient, Boxed};
use tailcast_proto::ShardId;

/// What lets many consumers cost a cluster as much as one: look-ups, fetchers, RMA sockets and the RDMA device.
///
/// Its tables hold their values weakly, so it keeps no mapping, socket or device open by itself.
#[derive(Default)]
pub(crate) struct Shared {
    lookups: Arc<Lookups>,
    fetchers: Fetchers,
}

impl Shared {
    /// The one that every public constructor uses, so that a program shares as much with many clients as with one.
    pub fn of_process() -> Arc<Self> {
        static SHARED: LazyLock<Arc<Shared>> = LazyLock::new(Arc::default);
        SHARED.clone()
    }

    pub fn rdma_device(&self) -> &RdmaDevice {
        self.fetchers.rdma_device()
    }
}

#[derive(Clone)]
pub(crate) struct Context {
    pub cluster: Cluster,
    pub shared: Arc<Shared>,
}

impl Context {
    pub fn new(admin: AdminClient, shared: Arc<Shared>) -> Self {
        Self { cluster: Cluster::new(admin, shared.lookups.clone()), shared }
    }

    /// See [`Fetchers::attach`].
    pub fn attach<'a>(
        &'a self,
        access: Arc<Access>,
        options: &'a ReadOptions,
        shards: &'a [ShardId],
        fallbacks: Option<&'a Arc<Fallbacks>>,
    ) -> Boxed<'a, Result<Arc<Fetcher>, Error>> {
        Box::pin(async move {
            self.shared.fetchers.attach(&self.cluster, access, options, shards, fallbacks).await
        })
    }
}
