//! What the coordinator of groups needs of the node.

use crate::{
    catalog::Catalog, membership::Membership, recovery::Histories, routing::Routing, storage::Storage,
    streams::Reconciler,
};
use std::sync::Arc;
use tailcast_api::{AdminClient, Definition, StreamHistory};
use tailcast_groups::{Groups, Host, Place, Task};
use tailcast_proto::{Name, StreamId};
use tailcast_schedule::StorageKind;

pub struct GroupHost {
    pub storage: Arc<Storage>,
    pub catalog: Arc<Catalog>,
    pub membership: Arc<Membership>,
    pub routing: Arc<Routing>,
    pub reconciler: Arc<Reconciler>,
    pub histories: Arc<Histories>,
    pub admin: AdminClient,
}

impl GroupHost {
    pub fn start(self) -> Arc<Groups> {
        let storage = self.storage.clone();
        Groups::start(Arc::new(self), storage.root())
    }
}

impl Host for GroupHost {
    fn cluster(&self) -> &Name {
        self.catalog.cluster()
    }

    fn is_shared(&self) -> bool {
        self.storage.kind() == StorageKind::Shared
    }

    fn coordinator(&self) -> Place {
        let view = self.membership.complete_view();
        match view.as_ref().and_then(|view| view.coordinator()) {
            Some(node) if node.instance == self.membership.access().instance => Place::Here,
            Some(node) => Place::There(node.instance, self.admin.at(node.server)),
            None => Place::Unknown,
        }
    }

    fn stream(&self, name: &Name) -> Option<Definition> {
        self.catalog.named(name).ok()
    }

    fn refresh(&self) -> Task<'_, ()> {
        Box::pin(self.reconciler.clone().refresh_apart(tokio::runtime::Handle::current()))
    }

    fn history(&self, stream: StreamId) -> Task<'_, anyhow::Result<StreamHistory>> {
        Box::pin(self.histories.of_stream(stream))
    }

    fn other_cluster(&self, name: &Name) -> Option<AdminClient> {
        self.admin.to_cluster(name, &self.routing.servers_of(name)?).ok()
    }
}
