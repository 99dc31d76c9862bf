//! The routes for watching a node: its page, status, metrics, health, recent past and consumers.

use super::problem::{Answer, Problem, unavailable};
use crate::{
    loops::Loops,
    membership::{Absentees, Membership},
    monitoring::{Consumers, History, Metrics, StatusMonitor},
};
use axum::{
    Extension, Json, Router,
    extract::{Query, State},
    http::header,
    routing::get,
};
use serde::Deserialize;
use std::sync::Arc;
use tailcast_api::{ConsumerStatus, ListedNode, Sample, Status};
use tailcast_http::Principal;
use tailcast_service::exposition::Exposition;
use tailcast_trust::Need;

/// The page loads nothing from elsewhere, and runs nothing inline.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:; frame-ancestors 'none'";
const PAGE: [(&str, &str, &str); 3] = [
    ("/", "text/html; charset=utf-8", include_str!("page/index.html")),
    ("/page.css", "text/css; charset=utf-8", include_str!("page/page.css")),
    ("/page.js", "text/javascript; charset=utf-8", include_str!("page/page.js")),
];

type Members = (Arc<Membership>, Arc<Absentees>);

/// `status_listen` serves all of them too.
pub fn read_only(
    loops: Arc<Loops>,
    members: Members,
    monitor: Arc<StatusMonitor>,
    gatherer: Arc<Metrics>,
    samples: Arc<History>,
    named: Arc<Consumers>,
) -> Router {
    let router = Router::new()
        .route("/metrics", get(metrics).with_state(gatherer))
        .route("/healthz", get(healthy).with_state(loops))
        .route("/readyz", get(ready).with_state(monitor.clone()))
        .route("/v1/status", get(status).with_state(monitor))
        .route("/v1/nodes", get(nodes).with_state(members))
        .route("/v1/history", get(history).with_state(samples))
        .route("/v1/consumers", get(consumers).with_state(named));
    PAGE.into_iter().fold(router, |router, (path, kind, text)| {
        let headers = [
            (header::CONTENT_TYPE, kind),
            (header::CONTENT_SECURITY_POLICY, POLICY),
            (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        ];
        router.route(path, get((headers, text)))
    })
}

async fn metrics(State(metrics): State<Arc<Metrics>>) -> Result<Exposition, Problem> {
    metrics.gather().await.map_err(unavailable)
}

async fn healthy(State(loops): State<Arc<Loops>>) -> Result<&'static str, Problem> {
    loops.totals().await.map(|_| "healthy\n").map_err(unavailable)
}

async fn ready(State(monitor): State<Arc<StatusMonitor>>) -> Result<&'static str, Problem> {
    let unready = monitor.status().await.map_err(unavailable)?.unready;
    unready.map_or(Ok("ready\n"), |why| Err(unavailable(anyhow::anyhow!("the node is not ready: {why}"))))
}

#[derive(Deserialize)]
struct HistoryQuery {
    last: Option<usize>,
}

async fn history(
    State(history): State<Arc<History>>,
    Query(query): Query<HistoryQuery>,
) -> Json<Vec<Sample>> {
    Json(history.last(query.last.unwrap_or(usize::MAX)))
}

async fn consumers(
    State(consumers): State<Arc<Consumers>>,
    Extension(principal): Extension<Principal>,
) -> Answer<Vec<ConsumerStatus>> {
    let is_shown = |consumer: &ConsumerStatus| principal.check(Need::AnyRight(&consumer.stream)).is_ok();
    Ok(Json(consumers.list().await.into_iter().filter(is_shown).collect()))
}

async fn status(State(monitor): State<Arc<StatusMonitor>>) -> Answer<Status> {
    monitor.status().await.map(Json).map_err(unavailable)
}

#[derive(Deserialize)]
struct NodesQuery {
    /// A client that does not ask for the dead nodes would take them for live ones.
    #[serde(default)]
    all: bool,
}

async fn nodes(
    State((membership, absentees)): State<Members>,
    Query(query): Query<NodesQuery>,
) -> Json<Vec<ListedNode>> {
    let mut nodes = absentees.list_with(membership.nodes());
    nodes.retain(|node| query.all || !node.is_dead);
    Json(nodes)
}
