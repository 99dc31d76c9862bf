//! The admin API's routes.

use super::{Node, changes::UnknownStream};
use axum::{
    Json, Router,
    extract::{Path, Query, State, rejection::JsonRejection},
    http::StatusCode,
    response::{IntoResponse, Response},
    routing::{get, patch},
};
use serde::Deserialize;
use std::{sync::Arc, time::Duration};
use tailcast_api::{
    Access, Catalog, Definition, Failure, NewOrder, NewStream, NodeStatus, Part, Settings, Status,
    StreamStatus,
};
use tailcast_proto::{Name, StreamId};

const MAX_WAIT: Duration = Duration::from_secs(60);

type Shared = State<Arc<Node>>;
type Answer<T> = Result<Json<T>, Problem>;

struct Problem(StatusCode, String);

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        (self.0, Json(Failure { error: self.1 })).into_response()
    }
}

impl From<UnknownStream> for Problem {
    fn from(unknown: UnknownStream) -> Self {
        Self(StatusCode::NOT_FOUND, unknown.to_string())
    }
}

impl From<JsonRejection> for Problem {
    fn from(rejection: JsonRejection) -> Self {
        Self(rejection.status(), rejection.body_text())
    }
}

fn unavailable(error: anyhow::Error) -> Problem {
    Problem(StatusCode::SERVICE_UNAVAILABLE, format!("{error:#}"))
}

pub fn router(node: Arc<Node>) -> Router {
    Router::new()
        .route("/v1/status", get(status))
        .route("/v1/nodes", get(nodes))
        .route("/v1/nodes/{name}", patch(order))
        .route("/v1/parts", get(parts))
        .route("/v1/catalog", get(catalog))
        .route("/v1/streams", get(list).post(create))
        .route("/v1/streams/{name}", get(show).patch(update).delete(delete))
        .route("/v1/streams/{name}/access", get(access))
        .with_state(node)
}

async fn status(State(node): Shared) -> Answer<Status> {
    node.status().await.map(Json).map_err(unavailable)
}

async fn parts(State(node): Shared) -> Answer<Vec<Part>> {
    Ok(Json(node.parts(&node.loops.reports().await.map_err(unavailable)?)))
}

async fn nodes(State(node): Shared) -> Json<Vec<NodeStatus>> {
    Json(node.state().nodes.clone())
}

async fn order(
    State(node): Shared,
    Path(name): Path<Name>,
    body: Result<Json<NewOrder>, JsonRejection>,
) -> Answer<NodeStatus> {
    let Json(NewOrder { order }) = body?;
    change(async move { node.order(&name, order).await }).await
}

async fn list(State(node): Shared) -> Json<Vec<StreamStatus>> {
    Json(node.all_streams().await)
}

async fn find(node: &Arc<Node>, name: &Name) -> Result<StreamId, Problem> {
    let (node, name) = (node.clone(), name.clone());
    Ok(change(async move { Ok(node.named_now(&name).await?.id) }).await?.0)
}

async fn show(State(node): Shared, Path(name): Path<Name>) -> Answer<StreamStatus> {
    let id = find(&node, &name).await?;
    Ok(Json(
        node.all_streams()
            .await
            .into_iter()
            .find(|stream| stream.definition.id == id)
            .ok_or(UnknownStream(name))?,
    ))
}

/// Runs a change as its own task, so that a caller who hangs up does not leave it half done.
async fn change<T: Send + 'static>(
    work: impl Future<Output = anyhow::Result<T>> + Send + 'static,
) -> Answer<T> {
    let result = tokio::spawn(work).await.map_err(|error| unavailable(error.into()))?;
    result.map(Json).map_err(|error| match error.downcast::<UnknownStream>() {
        Ok(unknown) => unknown.into(),
        Err(error) => Problem(StatusCode::UNPROCESSABLE_ENTITY, format!("{error:#}")),
    })
}

async fn create(State(node): Shared, body: Result<Json<NewStream>, JsonRejection>) -> Answer<Definition> {
    let Json(new) = body?;
    change(async move { node.create(new).await }).await
}

async fn update(
    State(node): Shared,
    Path(name): Path<Name>,
    body: Result<Json<Settings>, JsonRejection>,
) -> Answer<Definition> {
    let Json(settings) = body?;
    change(async move { node.update(&name, settings).await }).await
}

async fn delete(State(node): Shared, Path(name): Path<Name>) -> Answer<Definition> {
    change(async move { node.delete(&name).await }).await
}

#[derive(Deserialize)]
struct AccessQuery {
    id: Option<StreamId>,
}

async fn access(
    State(node): Shared,
    Path(name): Path<Name>,
    Query(query): Query<AccessQuery>,
) -> Answer<Access> {
    let id = match query.id {
        Some(id) if node.state().catalog.get(id).is_some() => id,
        // This node may not have read its definition yet.
        Some(_) if node.storage.is_shared => {
            return Err(unavailable(anyhow::anyhow!("the node has not heard of stream {name} yet")));
        }
        Some(id) => id,
        None => find(&node, &name).await?,
    };
    let (state, cluster) = (node.state(), &node.config.cluster);
    let gone = |text| Problem(StatusCode::GONE, text);
    let stream = state.catalog.get(id).filter(|stream| !stream.deleted).ok_or_else(|| {
        gone(format!("stream {name} was deleted while in use; a new stream of that name must be opened anew"))
    })?;
    if !stream.is_held_by(cluster) {
        let source = &stream.source;
        return Err(gone(format!(
            "stream {name} is not copied to cluster {cluster}; add it with `tailcast stream update {name} --to` in cluster {source}"
        )));
    }
    // Among several nodes, this one's trouble need not be the owner's.
    let problem = state.stream_problems.get(&id).filter(|_| !node.storage.is_shared).map(String::as_str);
    let access = node.access_to(&state.view, stream).filter(|_| problem.is_none()).ok_or_else(|| {
        let problem = problem.unwrap_or("no live node has the role to own its shards; start one");
        Problem(StatusCode::SERVICE_UNAVAILABLE, format!("stream {name} is not served: {problem}"))
    })?;
    Ok(Json(access))
}

#[derive(Deserialize)]
struct CatalogQuery {
    child: Name,
    seen: Option<u64>,
    #[serde(default)]
    wait_ms: u64,
}

async fn catalog(State(node): Shared, Query(query): Query<CatalogQuery>) -> Json<Catalog> {
    let (mut revisions, wait) =
        (node.revision.subscribe(), Duration::from_millis(query.wait_ms).min(MAX_WAIT));
    let _ = tokio::time::timeout(wait, revisions.wait_for(|revision| Some(*revision) != query.seen)).await;
    let (revision, cluster) = (*revisions.borrow(), node.config.cluster.clone());
    let state = node.state();
    let copied = state.catalog.live().filter(|stream| stream.parents.get(&query.child) == Some(&cluster));
    let access = copied.filter_map(|stream| node.access_to(&state.view, stream)).collect();
    Json(Catalog { cluster, revision, streams: state.catalog.all().cloned().collect(), access })
}
