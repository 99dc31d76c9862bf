//! The routes for operators of the cluster, and those by which nodes ask each other.

use super::caller::Caller;
use super::problem::{Answer, Problem, change, unavailable};
use super::stream_routes::IdQuery;
use crate::{
    catalog::Catalog,
    emulation::Emulation,
    loops::Loops,
    membership::{Absentees, Orders},
    peering::{MtuProber, Publisher, TopologyEditor, TreeHealth},
    placement::Inventory,
};
use axum::{
    Extension, Json, Router,
    extract::{DefaultBodyLimit, Path, Query, State, rejection::JsonRejection},
    routing::{delete, get, patch},
};
use serde::Deserialize;
use std::{collections::BTreeMap, sync::Arc, time::Duration};
use tailcast_api::{Health, MetadataChanges, NewOrder, NodeStatus, Part, PathStatus, Topology};
use tailcast_proto::{Name, StreamId};
use tailcast_trust::Need;

const MAX_WAIT: Duration = Duration::from_secs(60);
const MAX_TOPOLOGY_BYTES: usize = 128 << 20;

pub(super) type LabLinks = Option<Arc<Emulation>>;

pub fn for_operators(orders: Arc<Orders>, editor: Arc<TopologyEditor>, prober: Arc<MtuProber>) -> Router {
    let topology = get(topology).put(set_topology).layer(DefaultBodyLimit::max(MAX_TOPOLOGY_BYTES));
    Router::new()
        .route("/v1/nodes/{name}", patch(order).with_state(orders))
        .route("/v1/paths", get(paths).with_state(prober))
        .route("/v1/topology", topology.with_state(editor))
}

pub fn for_dead_nodes(absentees: Arc<Absentees>) -> Router {
    Router::new().route("/v1/nodes/{name}", delete(remove_node).with_state(absentees))
}

pub fn for_nodes(
    loops: Arc<Loops>,
    inventory: Arc<Inventory>,
    publisher: Arc<Publisher>,
    catalog: Arc<Catalog>,
    trees: Arc<TreeHealth>,
    lab: LabLinks,
) -> Router {
    Router::new()
        .route("/v1/parts", get(parts).with_state((loops, inventory)))
        .route("/v1/news", get(metadata_changes).with_state((publisher, lab.clone())))
        .route("/v1/branch", get(branch).with_state((catalog, trees, lab)))
}

async fn order(
    State(orders): State<Arc<Orders>>,
    Path(name): Path<Name>,
    body: Result<Json<NewOrder>, JsonRejection>,
) -> Answer<NodeStatus> {
    let Json(NewOrder { order }) = body?;
    change(async move { orders.give(&name, order).await }).await
}

async fn remove_node(State(absentees): State<Arc<Absentees>>, Path(name): Path<Name>) -> Answer<()> {
    change(async move { absentees.remove(&name).await }).await
}

async fn paths(State(prober): State<Arc<MtuProber>>) -> Answer<Vec<PathStatus>> {
    prober.probe().await.map(Json).map_err(unavailable)
}

async fn parts(
    State((loops, inventory)): State<(Arc<Loops>, Arc<Inventory>)>,
    Query(IdQuery { id }): Query<IdQuery>,
) -> Answer<Vec<Part>> {
    Ok(Json(inventory.own_parts(id, &loops.shards(id).await.map_err(unavailable)?)))
}

async fn topology(State(editor): State<Arc<TopologyEditor>>) -> Json<Topology> {
    Json(editor.current())
}

async fn set_topology(
    State(editor): State<Arc<TopologyEditor>>,
    body: Result<Json<Topology>, JsonRejection>,
) -> Answer<Topology> {
    let Json(topology) = body?;
    change(async move { editor.set(topology).await }).await
}

/// A cut in the lab stops the control plane too.
pub(super) fn check_link(lab: &LabLinks, cluster: &Name) -> Result<(), Problem> {
    match lab.as_ref().is_some_and(|emulation| emulation.is_cut(cluster)) {
        true => Err(unavailable(anyhow::anyhow!("the lab has cut the link"))),
        false => Ok(()),
    }
}

#[derive(Deserialize)]
struct ChangesQuery {
    cluster: Name,
    seen: Option<u64>,
    #[serde(default)]
    wait_ms: u64,
}

async fn metadata_changes(
    State((publisher, lab)): State<(Arc<Publisher>, LabLinks)>,
    Extension(caller): Extension<Caller>,
    Query(query): Query<ChangesQuery>,
) -> Answer<MetadataChanges> {
    caller.require(Need::NodeOf(&query.cluster))?;
    publisher.wait(query.seen, Duration::from_millis(query.wait_ms).min(MAX_WAIT)).await;
    check_link(&lab, &query.cluster)?;
    Ok(Json(publisher.changes_for(&query.cluster, query.seen)))
}

#[derive(Deserialize)]
struct BranchQuery {
    id: StreamId,
    version: u64,
    cluster: Name,
    wait_ms: u64,
}

async fn branch(
    State((catalog, trees, lab)): State<(Arc<Catalog>, Arc<TreeHealth>, LabLinks)>,
    Extension(caller): Extension<Caller>,
    Query(query): Query<BranchQuery>,
) -> Answer<BTreeMap<Name, Health>> {
    caller.require(Need::NodeOf(&query.cluster))?;
    check_link(&lab, &query.cluster)?;
    let Some(stream) = catalog.get(query.id) else { return Ok(Json(BTreeMap::new())) };
    Ok(Json(trees.branch(&stream, query.version, &query.cluster, Duration::from_millis(query.wait_ms)).await))
}
