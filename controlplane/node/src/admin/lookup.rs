//! From the name and the id in a request to a stream.

use super::problem::{Problem, unavailable};
use crate::{catalog::Catalog, streams::Reconciler};
use axum::http::StatusCode;
use std::sync::Arc;
use tailcast_api::Definition;
use tailcast_proto::{Name, StreamId};
use tailcast_schedule::StorageKind;

#[derive(Clone)]
pub struct StreamLookup {
    storage: StorageKind,
    catalog: Arc<Catalog>,
    reconciler: Arc<Reconciler>,
}

impl StreamLookup {
    pub fn new(storage: StorageKind, catalog: Arc<Catalog>, reconciler: Arc<Reconciler>) -> Self {
        Self { storage, catalog, reconciler }
    }

    /// It also finds a stream that another node has just created.
    pub(super) async fn named(&self, name: &Name) -> Result<Definition, Problem> {
        if let Ok(stream) = self.catalog.named(name) {
            return Ok(stream);
        }
        self.reconciler.clone().refresh_apart(tokio::runtime::Handle::current()).await;
        Ok(self.catalog.named(name)?)
    }

    /// The stream, if this cluster holds it.
    pub(super) async fn held(&self, name: &Name, id: Option<StreamId>) -> Result<Definition, Problem> {
        let stream = match id.map(|id| self.catalog.get(id)) {
            // This node may not have read its definition yet.
            Some(None) if self.storage == StorageKind::Shared => {
                return Err(unavailable(anyhow::anyhow!("the node has not heard of stream {name} yet")));
            }
            Some(known) => known,
            None => Some(self.named(name).await?),
        };
        let cluster = self.catalog.cluster();
        let gone = |text| Problem(StatusCode::GONE, text);
        // Rights go by the name, so an id must not lead to another stream.
        let stream = stream.filter(|stream| !stream.deleted && stream.name == *name).ok_or_else(|| {
            gone(format!(
                "stream {name} was deleted while in use; a new stream of that name must be opened anew"
            ))
        })?;
        if !stream.is_held_by(cluster) {
            let source = &stream.source;
            // The flag replaces the list, so the advice must keep the other copies.
            let to: Vec<&str> = stream.to.iter().chain([cluster]).map(Name::as_str).collect();
            let to = to.join(",");
            return Err(gone(format!(
                "stream {name} is not copied to cluster {cluster}; add it with `tailcast stream update {name} --to {to}` in cluster {source}"
            )));
        }
        Ok(stream)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::{Bench, name, stream};

    #[tokio::test]
    async fn an_id_leads_only_to_a_held_stream_of_the_name_that_was_asked_for() {
        let bench = Bench::shared();
        let lookup = StreamLookup::new(StorageKind::Shared, bench.catalog.clone(), bench.reconciler());
        bench.catalog.insert(stream(1, "a"));
        bench.catalog.insert(stream(2, "b"));
        for (asked, id, refusal) in [
            ("s", Some(1), None),
            ("t", Some(1), Some(StatusCode::GONE)),
            ("s", Some(2), Some(StatusCode::GONE)),
            ("s", Some(3), Some(StatusCode::SERVICE_UNAVAILABLE)),
            ("t", None, Some(StatusCode::NOT_FOUND)),
        ] {
            assert_eq!(
                lookup.held(&name(asked), id.map(StreamId)).await.err().map(|problem| problem.0),
                refusal
            );
        }
    }
}
