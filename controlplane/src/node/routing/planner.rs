//! The envoy of a stream's source plans its tree anew when the topology, a link or a joining cluster changes.

use super::Routes;
use crate::node::{Node, State};
use anyhow::Result;
use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::{Duration, Instant},
};
use tailcast_api::{Definition, Tree};
use tailcast_proto::{Name, StreamId};
use tailcast_tree::Wish;

const PERIOD: Duration = Duration::from_secs(1);
const PAUSE: Duration = Duration::from_millis(50);
/// A tree is planned again this long after a change, when the relays that it kept for the move can go. A new envoy
/// waits as long, to hear of the outages first.
const SETTLE: Duration = Duration::from_secs(5);

type Links = BTreeSet<[Name; 2]>;

struct Inputs {
    routes: Arc<Routes>,
    down_links: Links,
}

/// What a stream's tree was last planned from.
struct Planned {
    version: u64,
    inputs: Arc<Inputs>,
    again_at: Option<Instant>,
}

fn down_links(state: &State) -> Links {
    let links = state
        .reports
        .iter()
        .flat_map(|(name, report)| report.down.iter().map(|other| [name.clone(), other.clone()]));
    links.collect()
}

fn caught_up(state: &State, stream: &Definition) -> BTreeSet<Name> {
    let has_said = |(name, since): &(&Name, &u64)| {
        state.reports.get(name).is_some_and(|report| report.caught_up.get(&stream.id) == Some(since))
    };
    stream.tree.joining.iter().filter(has_said).map(|(name, _)| name.clone()).collect()
}

pub async fn run(node: Arc<Node>) {
    let (mut planned, mut seen) = (BTreeMap::<StreamId, Planned>::new(), None);
    loop {
        seen = Some(node.await_change(seen, PERIOD).await);
        let (inputs, streams) = node.to_plan();
        planned.retain(|id, _| streams.contains_key(id));
        for (id, (version, has_caught_up)) in streams {
            let fresh = |version| Planned {
                version,
                inputs: inputs.clone(),
                again_at: Some(Instant::now() + SETTLE),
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
            match node.replan(id).await {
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
        tokio::time::sleep(PAUSE).await;
    }
}

impl Node {
    /// The version of each stream that is ours to plan, and whether a cluster of it has caught up.
    fn to_plan(&self) -> (Arc<Inputs>, BTreeMap<StreamId, (u64, bool)>) {
        let state = self.state();
        let is_ours = |stream: &&Definition| {
            state.view.is_envoy()
                && stream.source == self.config.cluster
                && (!stream.to.is_empty() || stream.tree != Tree::default())
        };
        let streams = state.catalog.live().filter(is_ours);
        let streams =
            streams.map(|stream| (stream.id, (stream.version, !caught_up(&state, stream).is_empty())));
        (Arc::new(Inputs { routes: state.routes.clone(), down_links: down_links(&state) }), streams.collect())
    }

    /// The tree for `stream`, which has its next version already.
    pub fn plan_tree(&self, stream: &Definition) -> Tree {
        let (routes, wish) = {
            let state = self.state();
            let wish = Wish {
                down_links: down_links(&state),
                running: (stream.version > 1).then(|| stream.tree.clone()),
                caught_up: caught_up(&state, stream),
                version: stream.version,
                ..Wish::new(stream.source.clone(), stream.to.clone())
            };
            (state.routes.clone(), wish)
        };
        tokio::task::block_in_place(|| routes.graph.plan(&wish))
    }

    /// Returns the definition if it has changed.
    async fn replan(&self, id: StreamId) -> Result<Option<Definition>> {
        let _changing = self.changing.lock().await;
        let replanned = || {
            let known = self.state().catalog.get(id).filter(|stream| !stream.deleted).cloned();
            let Some(stream) = known.map(|stream| Definition { version: stream.version + 1, ..stream })
            else {
                return Ok(None);
            };
            let tree = self.plan_tree(&stream);
            Ok((tree != stream.tree).then_some(Definition { tree, ..stream }))
        };
        self.record(replanned).await
    }
}
