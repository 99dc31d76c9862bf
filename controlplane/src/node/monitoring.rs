//! The routes for watching a node: its page, metrics, health, recent past and consumers.

use super::{
    Node,
    admin::{Answer, Problem, Shared, unavailable},
    gate::Visitor,
};
use crate::exposition::Exposition;
use axum::{
    Extension, Json, Router,
    extract::{Query, State},
    http::header,
    routing::get,
};
use serde::Deserialize;
use std::sync::Arc;
use tailcast_api::{ConsumerStatus, Sample};
use tailcast_trust::Need;

/// The page loads nothing from elsewhere, and runs nothing inline.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:; frame-ancestors 'none'";
const PAGE: [(&str, &str, &str); 3] = [
    ("/", "text/html; charset=utf-8", include_str!("page/index.html")),
    ("/page.css", "text/css; charset=utf-8", include_str!("page/page.css")),
    ("/page.js", "text/javascript; charset=utf-8", include_str!("page/page.js")),
];

pub fn routes() -> Router<Arc<Node>> {
    let router = Router::new()
        .route("/metrics", get(metrics))
        .route("/healthz", get(healthy))
        .route("/readyz", get(ready))
        .route("/v1/history", get(history))
        .route("/v1/consumers", get(consumers));
    PAGE.into_iter().fold(router, |router, (path, kind, text)| {
        let headers = [
            (header::CONTENT_TYPE, kind),
            (header::CONTENT_SECURITY_POLICY, POLICY),
            (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        ];
        router.route(path, get((headers, text)))
    })
}

async fn metrics(State(node): Shared) -> Result<Exposition, Problem> {
    node.metrics().await.map_err(unavailable)
}

async fn healthy(State(node): Shared) -> Result<&'static str, Problem> {
    node.loops.reports().await.map(|_| "healthy\n").map_err(unavailable)
}

async fn ready(State(node): Shared) -> Result<&'static str, Problem> {
    let unready = node.status().await.map_err(unavailable)?.unready;
    unready.map_or(Ok("ready\n"), |why| Err(unavailable(anyhow::anyhow!("the node is not ready: {why}"))))
}

#[derive(Deserialize)]
struct HistoryQuery {
    last: Option<usize>,
}

async fn history(State(node): Shared, Query(query): Query<HistoryQuery>) -> Json<Vec<Sample>> {
    let history = &node.state().history;
    Json(
        history
            .iter()
            .skip(history.len().saturating_sub(query.last.unwrap_or(usize::MAX)))
            .copied()
            .collect(),
    )
}

async fn consumers(
    State(node): Shared,
    Extension(visitor): Extension<Visitor>,
) -> Answer<Vec<ConsumerStatus>> {
    let is_shown = |consumer: &ConsumerStatus| visitor.check(Need::AnyRight(&consumer.stream)).is_ok();
    Ok(Json(node.consumers().await.into_iter().filter(is_shown).collect()))
}
