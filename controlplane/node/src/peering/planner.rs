//! The link prober of a stream's source plans its tree anew when the topology, a link or a joining cluster changes.

use crate::{
    catalog::Catalog,
    change_log::ChangeLog,
    membership::Membership,
    routing::{DownLinks, Routes, Routing},
    streams::Editor,
};
use std::{
    collections::BTreeMap,
    sync::Arc,
    time::{Duration, Instant},
};
use tailcast_api::Tree;
use tailcast_proto::StreamId;

const PERIOD: Duration = Duration::from_secs(1);
const PAUSE: Duration = Duration::from_millis(50);
/// A tree is planned again this long after a change, when the relays that it kept for the move can go. A new link
/// prober waits as long, to hear of the outages first.
const REPLAN_AFTER: Duration = Duration::from_secs(5);

struct Inputs {
    routes: Arc<Routes>,
    down_links: DownLinks,
}

/// What a stream's tree was last planned from.
struct Planned {
    version: u64,
    inputs: Arc<Inputs>,
    again_at: Option<Instant>,
}

pub struct TreePlanner {
    catalog: Arc<Catalog>,
    membership: Arc<Membership>,
    routing: Arc<Routing>,
    editor: Arc<Editor>,
}

impl TreePlanner {
    pub fn new(
        catalog: Arc<Catalog>,
        membership: Arc<Membership>,
        routing: Arc<Routing>,
        editor: Arc<Editor>,
    ) -> Self {
        Self { catalog, membership, routing, editor }
    }

    pub async fn run(self, changes: Arc<ChangeLog>) {
        let mut planned = BTreeMap::<StreamId, Planned>::new();
        let mut seen = None;
        loop {
            seen = Some(changes.wait(seen, self.catalog.pause(PERIOD)).await);
            let inputs =
                Arc::new(Inputs { routes: self.routing.routes(), down_links: self.routing.down_links() });
            let streams = self.own_streams();
            planned.retain(|id, _| streams.contains_key(id));
            for (id, (version, has_caught_up)) in streams {
                let fresh = |version| Planned {
                    version,
                    inputs: inputs.clone(),
                    again_at: Some(Instant::now() + REPLAN_AFTER),
                };
                let Some(last) = planned.get(&id).filter(|last| last.version == version) else {
                    planned.insert(id, fresh(version));
                    continue;
                };
                let is_same = Arc::ptr_eq(&last.inputs.routes, &inputs.routes)
                    && last.inputs.down_links == inputs.down_links;
                if is_same && !has_caught_up && last.again_at.is_none_or(|at| Instant::now() < at) {
                    continue;
                }
                match self.editor.replan(id).await {
                    Ok(Some(stream)) => {
                        tracing::info!(
                            "stream {} has tree {}: {}",
                            stream.name,
                            stream.version,
                            stream.tree.hops().join(" ")
                        );
                        planned.insert(id, fresh(stream.version));
                    }
                    Ok(None) => drop(planned.insert(id, Planned { again_at: None, ..fresh(version) })),
                    Err(error) => tracing::error!("cannot change a copy tree: {error:#}"),
                }
            }
            tokio::time::sleep(self.catalog.pause(PAUSE)).await;
        }
    }

    /// The version of each stream that is ours to plan, and whether a cluster of it has caught up.
    fn own_streams(&self) -> BTreeMap<StreamId, (u64, bool)> {
        let is_link_prober = self.membership.view().is_link_prober();
        let own = self.catalog.live().into_iter().filter(|stream| {
            is_link_prober
                && stream.is_written_by(self.catalog.cluster())
                && (!stream.to.is_empty() || stream.tree != Tree::default())
        });
        own.map(|stream| (stream.id, (stream.version, self.routing.has_caught_up(&stream)))).collect()
    }
}
