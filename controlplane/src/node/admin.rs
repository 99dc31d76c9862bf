//! The admin API's routes.

use super::{
    Node,
    changes::UnknownStream,
    gate::{Place, Visitor},
};
use axum::{
    Extension, Json, Router,
    body::Body,
    extract::{DefaultBodyLimit, Path, Query, Request, State, rejection::JsonRejection},
    http::StatusCode,
    middleware::{self, Next},
    response::{IntoResponse, Response},
    routing::{get, patch, post, put},
};
use serde::Deserialize;
use std::{
    collections::BTreeMap,
    sync::Arc,
    time::{Duration, SystemTime},
};
use tailcast_api::{
    Access, Definition, Failure, Health, NewOrder, NewStream, News, NodeStatus, Part, PathStatus, Progress,
    RdmaRequest, Settings, Status, StreamStatus, Topology, TreeStatus,
};
use tailcast_proto::{Name, StreamId};
use tailcast_trust::{Need, Right};

const MAX_WAIT: Duration = Duration::from_secs(60);
const MAX_TOPOLOGY_BYTES: usize = 128 << 20;

pub type Shared = State<Arc<Node>>;
pub type Answer<T> = Result<Json<T>, Problem>;

pub struct Problem(StatusCode, String);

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

pub fn unavailable(error: anyhow::Error) -> Problem {
    Problem(StatusCode::SERVICE_UNAVAILABLE, format!("{error:#}"))
}

/// What `status_listen` serves, to anyone.
pub fn read_only_router(node: Arc<Node>) -> Router {
    super::monitoring::routes()
        .route("/v1/status", get(status))
        .route("/v1/nodes", get(nodes))
        .route("/v1/streams", get(list))
        .route("/v1/streams/{name}/tree", get(tree))
        .with_state(node)
}

pub fn router(node: Arc<Node>) -> Router {
    super::monitoring::routes()
        .route("/v1/status", get(status))
        .route("/v1/nodes", get(nodes))
        .route("/v1/paths", get(paths))
        .route("/v1/streams/{name}/consumers/{consumer}", put(report))
        .route("/v1/nodes/{name}", patch(order))
        .route("/v1/parts", get(parts))
        .route("/v1/news", get(news))
        .route("/v1/branch", get(branch))
        .route(
            "/v1/topology",
            get(topology).put(set_topology).layer(DefaultBodyLimit::max(MAX_TOPOLOGY_BYTES)),
        )
        .route("/v1/streams", get(list).post(create))
        .route("/v1/streams/{name}", get(show).patch(update).delete(delete))
        .route("/v1/streams/{name}/access", get(access))
        .route("/v1/streams/{name}/companion", put(add_companion))
        .route("/v1/streams/{name}/rdma", post(rdma))
        .route("/v1/streams/{name}/health", get(health))
        .route("/v1/streams/{name}/tree", get(tree))
        .layer(middleware::from_fn_with_state(node.clone(), authorize))
        .with_state(node)
}

impl Visitor {
    pub fn check(&self, need: Need<'_>) -> Result<(), String> {
        self.0.as_ref().map_or(Ok(()), |holder| holder.check(need, SystemTime::now().into()))
    }

    fn require(&self, need: Need<'_>, node: &Node) -> Result<(), Problem> {
        self.check(need)
            .inspect_err(|_| node.count_denial())
            .map_err(|why| Problem(StatusCode::FORBIDDEN, why))
    }
}

/// It runs before a body is read. With credentials, a route that it does not know is closed.
async fn authorize(
    State(node): Shared,
    Extension(visitor): Extension<Visitor>,
    request: Request,
    next: Next,
) -> Result<Response, Problem> {
    let (cluster, path): (_, Vec<&str>) =
        (&node.config.cluster, request.uri().path().split('/').skip(2).collect());
    let stream: Option<Name> = path.get(1).and_then(|name| name.parse().ok());
    let need = match (request.method().as_str(), &path[..], &stream) {
        // The two for streams are checked by their handlers.
        ("GET", ["status" | "nodes" | "topology" | "streams" | "consumers" | "history"], _)
        | ("POST", ["streams"], _) => Need::AnyCredential,
        // The page, the metrics and the health routes.
        ("GET", [], _) => Need::AnyCredential,
        ("GET", ["news" | "branch"], _) => Need::AnyNode,
        ("GET", ["parts"], _) => Need::NodeOf(cluster),
        ("GET", ["streams", _] | ["streams", _, "access" | "health" | "tree"], Some(stream)) => {
            Need::AnyRight(stream)
        }
        (_, ["streams", _, "rdma"] | ["streams", _, "consumers", _], Some(stream)) => {
            Need::Right(Right::Consume, stream)
        }
        (_, ["streams", ..], Some(stream)) => Need::Right(Right::Admin, stream),
        ("PATCH", ["nodes", _], _) | ("PUT", ["topology"], _) | ("GET", ["paths"], _) => {
            Need::Operator(cluster)
        }
        _ if visitor.0.is_none() => Need::AnyCredential,
        _ => return Err(Problem(StatusCode::NOT_FOUND, "there is no such route".into())),
    };
    visitor.require(need, &node)?;
    Ok(next.run(request).await)
}

async fn status(State(node): Shared) -> Answer<Status> {
    node.status().await.map(Json).map_err(unavailable)
}

async fn parts(State(node): Shared) -> Answer<Vec<Part>> {
    Ok(Json(node.parts(&node.loops.reports().await.map_err(unavailable)?)))
}

async fn nodes(State(node): Shared) -> Json<Vec<NodeStatus>> {
    let state = node.state();
    let own = |other: &NodeStatus| if other.name == node.config.node { state.load } else { other.load };
    Json(state.nodes.iter().map(|other| NodeStatus { load: own(other), ..other.clone() }).collect())
}

async fn paths(State(node): Shared) -> Answer<Vec<PathStatus>> {
    node.paths().await.map(Json).map_err(unavailable)
}

async fn report(
    State(node): Shared,
    Path((name, consumer)): Path<(Name, Name)>,
    body: Result<Json<Progress>, JsonRejection>,
) -> Answer<()> {
    let Json(Progress { id, positions }) = body?;
    let stream = held(&node, &name, AccessQuery { id: Some(id) }).await?;
    let noted = node.state().consumers.note(&stream, &consumer, &positions);
    noted.map(Json).map_err(|error| Problem(StatusCode::UNPROCESSABLE_ENTITY, error.to_string()))
}

async fn order(
    State(node): Shared,
    Path(name): Path<Name>,
    body: Result<Json<NewOrder>, JsonRejection>,
) -> Answer<NodeStatus> {
    let Json(NewOrder { order }) = body?;
    change(async move { node.order(&name, order).await }).await
}

async fn list(State(node): Shared, Extension(visitor): Extension<Visitor>) -> Json<Vec<StreamStatus>> {
    let is_shown =
        |stream: &Definition| !stream.is_companion && visitor.check(Need::AnyRight(&stream.name)).is_ok();
    Json(node.all_streams().await.into_iter().filter(|stream| is_shown(&stream.definition)).collect())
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

async fn create(
    State(node): Shared,
    Extension(visitor): Extension<Visitor>,
    body: Result<Json<NewStream>, JsonRejection>,
) -> Answer<Definition> {
    let Json(new) = body?;
    visitor.require(Need::Right(Right::Admin, &new.name), &node)?;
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

async fn add_companion(State(node): Shared, Path(name): Path<Name>) -> Answer<Definition> {
    change(async move { node.add_companion(&name).await }).await
}

async fn delete(State(node): Shared, Path(name): Path<Name>) -> Answer<Definition> {
    change(async move { node.delete(&name).await }).await
}

#[derive(Deserialize)]
struct AccessQuery {
    id: Option<StreamId>,
}

/// The stream, if this cluster holds it.
async fn held(node: &Arc<Node>, name: &Name, query: AccessQuery) -> Result<Definition, Problem> {
    let id = match query.id {
        Some(id) if node.state().catalog.get(id).is_some() => id,
        // This node may not have read its definition yet.
        Some(_) if node.storage.is_shared => {
            return Err(unavailable(anyhow::anyhow!("the node has not heard of stream {name} yet")));
        }
        Some(id) => id,
        None => find(node, name).await?,
    };
    let (state, cluster) = (node.state(), &node.config.cluster);
    let gone = |text| Problem(StatusCode::GONE, text);
    // Rights go by the name, so an id must not lead to another stream.
    let stream =
        state.catalog.get(id).filter(|stream| !stream.deleted && stream.name == *name).ok_or_else(|| {
            gone(format!(
                "stream {name} was deleted while in use; a new stream of that name must be opened anew"
            ))
        })?;
    if !stream.is_held_by(cluster) {
        let source = &stream.source;
        return Err(gone(format!(
            "stream {name} is not copied to cluster {cluster}; add it with `tailcast stream update {name} --to` in cluster {source}"
        )));
    }
    Ok(stream.clone())
}

async fn access(
    State(node): Shared,
    Extension(visitor): Extension<Visitor>,
    Path(name): Path<Name>,
    Query(query): Query<AccessQuery>,
) -> Answer<Access> {
    let (stream, state) = (held(&node, &name, query).await?, node.state());
    // Among several nodes, this one's trouble need not be the owner's.
    let problem =
        state.stream_problems.get(&stream.id).filter(|_| !node.storage.is_shared).map(String::as_str);
    let access = node.access_to(&state, &stream).filter(|_| problem.is_none()).ok_or_else(|| {
        let problem = problem.unwrap_or("no live node has the role to own its shards; start one");
        Problem(StatusCode::SERVICE_UNAVAILABLE, format!("stream {name} is not served: {problem}"))
    })?;
    let may_consume = visitor.check(Need::Right(Right::Consume, &name)).is_ok();
    Ok(Json(if may_consume {
        Access { tickets: node.tickets(stream.id).without_next(), ..access }
    } else {
        access
    }))
}

async fn rdma(
    State(node): Shared,
    Extension(place): Extension<Place>,
    Path(name): Path<Name>,
    body: Result<Json<RdmaRequest>, JsonRejection>,
) -> Result<Body, Problem> {
    let Json(request) = body?;
    held(&node, &name, AccessQuery { id: Some(request.id) }).await?;
    node.grant_rdma(request).await.inspect(|_| place.give_up()).map_err(unavailable)
}

async fn health(
    State(node): Shared,
    Path(name): Path<Name>,
    Query(query): Query<AccessQuery>,
) -> Answer<Health> {
    Ok(Json(node.health(held(&node, &name, query).await?.id).await))
}

async fn tree(State(node): Shared, Path(name): Path<Name>) -> Answer<TreeStatus> {
    find(&node, &name).await?;
    Ok(Json(node.tree(node.named(&name)?).await))
}

async fn topology(State(node): Shared) -> Json<Topology> {
    Json(node.state().routes.topology.clone())
}

async fn set_topology(State(node): Shared, body: Result<Json<Topology>, JsonRejection>) -> Answer<Topology> {
    let Json(topology) = body?;
    change(async move { node.set_topology(topology).await }).await
}

/// A cut in the lab stops the control plane too.
fn check_link(node: &Node, cluster: &Name) -> Result<(), Problem> {
    match node.emulation.as_ref().is_some_and(|emulation| emulation.is_cut(cluster)) {
        true => Err(unavailable(anyhow::anyhow!("the lab has cut the link"))),
        false => Ok(()),
    }
}

#[derive(Deserialize)]
struct NewsQuery {
    cluster: Name,
    seen: Option<u64>,
    #[serde(default)]
    wait_ms: u64,
}

async fn news(State(node): Shared, Query(query): Query<NewsQuery>) -> Answer<News> {
    node.await_change(query.seen, Duration::from_millis(query.wait_ms).min(MAX_WAIT)).await;
    check_link(&node, &query.cluster)?;
    Ok(Json(node.news(&query.cluster, query.seen)))
}

#[derive(Deserialize)]
struct BranchQuery {
    id: StreamId,
    version: u64,
    cluster: Name,
    wait_ms: u64,
}

async fn branch(State(node): Shared, Query(query): Query<BranchQuery>) -> Answer<BTreeMap<Name, Health>> {
    check_link(&node, &query.cluster)?;
    let Some(stream) = node.state().catalog.get(query.id).cloned() else { return Ok(Json(BTreeMap::new())) };
    Ok(Json(node.branch(&stream, query.version, &query.cluster, Duration::from_millis(query.wait_ms)).await))
}
