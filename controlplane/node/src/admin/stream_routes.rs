//! The routes below `/v1/streams`.

use super::{
    access::AccessFinder,
    caller::Caller,
    lookup::StreamLookup,
    problem::{Answer, Problem, change, unavailable},
};
use crate::{
    catalog::UnknownStream,
    grants::RdmaGrants,
    monitoring::{Consumers, StreamMonitor},
    peering::TreeHealth,
    streams::{Editor, StreamQuota},
};
use axum::{
    Extension, Json, Router,
    body::Body,
    extract::{Path, Query, State, rejection::JsonRejection},
    http::{StatusCode, header::CONTENT_TYPE},
    response::IntoResponse,
    routing::{get, patch, post, put},
};
use serde::Deserialize;
use std::sync::Arc;
use tailcast_api::{
    Condition, Definition, Health, NewStream, Progress, RdmaRequest, Settings, StreamStatus, TreeStatus,
};
use tailcast_http::{Principal, Slot};
use tailcast_proto::{Name, StreamId};
use tailcast_trust::{Need, Right};

/// The state of a route that finds a stream and then asks one component about it.
pub(super) type WithLookup<T> = State<(StreamLookup, Arc<T>)>;

/// Those that `status_listen` serves too.
pub fn read_only(lookup: StreamLookup, streams: Arc<StreamMonitor>, trees: Arc<TreeHealth>) -> Router {
    Router::new()
        .route("/v1/streams", get(list).with_state(streams))
        .route("/v1/streams/{name}/tree", get(tree).with_state((lookup, trees)))
}

/// What producers and consumers call.
pub fn for_clients(
    lookup: StreamLookup,
    finder: Arc<AccessFinder>,
    streams: Arc<StreamMonitor>,
    consumers: Arc<Consumers>,
    grants: Arc<RdmaGrants>,
) -> Router {
    Router::new()
        .route("/v1/streams/{name}", get(show).with_state((lookup.clone(), streams.clone())))
        .route("/v1/streams/{name}/access", get(access).with_state((lookup.clone(), finder)))
        .route("/v1/streams/{name}/consumers/{consumer}", put(report).with_state((lookup.clone(), consumers)))
        .route("/v1/streams/{name}/health", get(health).with_state((lookup.clone(), streams)))
        .route("/v1/streams/{name}/rdma", post(rdma).with_state((lookup, grants)))
}

pub fn changes(editor: Arc<Editor>, quota: Arc<StreamQuota>) -> Router {
    Router::new()
        .route("/v1/streams", post(create).with_state(quota))
        .route("/v1/streams/{name}", patch(update).delete(delete))
        .route("/v1/streams/{name}/ids/{id}", axum::routing::delete(delete_by_id))
        .route("/v1/streams/{name}/companion", put(add_companion))
        .with_state(editor)
}

#[derive(Deserialize)]
pub(super) struct IdQuery {
    pub(super) id: Option<StreamId>,
}

#[derive(Deserialize)]
struct AccessQuery {
    id: Option<StreamId>,
    /// What the client means to do.
    right: Option<String>,
}

#[derive(Deserialize)]
struct ListQuery {
    /// Of more streams than this, those with a problem are listed first, then those that are not idle, then the others.
    limit: Option<usize>,
}

async fn list(
    State(streams): State<Arc<StreamMonitor>>,
    Query(query): Query<ListQuery>,
    Extension(principal): Extension<Principal>,
) -> Json<Vec<StreamStatus>> {
    let is_shown =
        |stream: &Definition| !stream.is_companion && principal.check(Need::AnyRight(&stream.name)).is_ok();
    let mut listed = streams.in_cluster().await;
    listed.retain(|stream| is_shown(&stream.definition));
    if let Some(limit) = query.limit.filter(|limit| listed.len() > *limit) {
        let is_idle =
            |stream: &StreamStatus| stream.health.is_none_or(|health| health.state == Condition::Idle);
        listed.sort_by_cached_key(|stream| (stream.problem.is_none(), is_idle(stream)));
        listed.truncate(limit);
    }
    Json(listed)
}

async fn show(
    State((lookup, streams)): WithLookup<StreamMonitor>,
    Path(name): Path<Name>,
) -> Answer<StreamStatus> {
    let id = lookup.named(&name).await?.id;
    Ok(Json(streams.one(id).await.ok_or(UnknownStream(name))?))
}

async fn create(
    State(quota): State<Arc<StreamQuota>>,
    Extension(caller): Extension<Caller>,
    body: Result<Json<NewStream>, JsonRejection>,
) -> Answer<Definition> {
    let Json(new) = body?;
    caller.require(Need::Right(Right::Admin, &new.name))?;
    change(async move { quota.create(new, caller.actor()).await }).await
}

async fn update(
    State(editor): State<Arc<Editor>>,
    Path(name): Path<Name>,
    body: Result<Json<Settings>, JsonRejection>,
) -> Answer<Definition> {
    let Json(settings) = body?;
    change(async move { editor.update(&name, settings).await }).await
}

async fn add_companion(State(editor): State<Arc<Editor>>, Path(name): Path<Name>) -> Answer<Definition> {
    change(async move { editor.add_companion(&name).await }).await
}

async fn delete(State(editor): State<Arc<Editor>>, Path(name): Path<Name>) -> Answer<Definition> {
    change(async move { editor.delete(&name, None).await }).await
}

async fn delete_by_id(
    State(editor): State<Arc<Editor>>,
    Path((name, id)): Path<(Name, StreamId)>,
) -> Answer<Definition> {
    change(async move { editor.delete(&name, Some(id)).await }).await
}

async fn access(
    State((lookup, finder)): WithLookup<AccessFinder>,
    Extension(principal): Extension<Principal>,
    Extension(caller): Extension<Caller>,
    Path(name): Path<Name>,
    Query(query): Query<AccessQuery>,
) -> Result<impl IntoResponse, Problem> {
    if let Some(right) = query.right {
        let right = right.parse().map_err(|why: &str| Problem(StatusCode::BAD_REQUEST, why.into()))?;
        caller.require(Need::Right(right, &name))?;
    }
    let access = finder.access(lookup.held(&name, query.id).await?, &principal)?;
    Ok(([(CONTENT_TYPE, "application/json")], access.to_json().map_err(|error| unavailable(error.into()))?))
}

async fn report(
    State((lookup, consumers)): WithLookup<Consumers>,
    Path((name, consumer)): Path<(Name, Name)>,
    body: Result<Json<Progress>, JsonRejection>,
) -> Answer<()> {
    let Json(Progress { id, positions }) = body?;
    let stream = lookup.held(&name, Some(id)).await?;
    let noted = consumers.note(&stream, &consumer, &positions);
    noted.map(Json).map_err(|error| Problem(StatusCode::UNPROCESSABLE_ENTITY, error.to_string()))
}

async fn rdma(
    State((lookup, grants)): WithLookup<RdmaGrants>,
    Extension(slot): Extension<Slot>,
    Extension(caller): Extension<Caller>,
    Path(name): Path<Name>,
    body: Result<Json<RdmaRequest>, JsonRejection>,
) -> Result<Body, Problem> {
    let Json(request) = body?;
    let stream = lookup.held(&name, Some(request.id)).await?;
    caller.require(Need::OnTree(&name, &stream.clusters()))?;
    grants.grant(request).await.inspect(|_| slot.release()).map_err(unavailable)
}

async fn health(
    State((lookup, streams)): WithLookup<StreamMonitor>,
    Path(name): Path<Name>,
    Query(query): Query<IdQuery>,
) -> Answer<Health> {
    Ok(Json(streams.health(lookup.held(&name, query.id).await?.id).await))
}

async fn tree(State((lookup, trees)): WithLookup<TreeHealth>, Path(name): Path<Name>) -> Answer<TreeStatus> {
    Ok(Json(trees.tree(lookup.named(&name).await?).await))
}
