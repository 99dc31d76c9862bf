//! The routes for promoting and rebuilding a stream, and those by which histories are compared.

use super::{
    caller::Caller,
    cluster_routes::{LabLinks, check_link},
    lookup::StreamLookup,
    problem::{Answer, change, unavailable},
    stream_routes::{IdQuery, WithLookup},
};
use crate::recovery::{Histories, Promoter, Rebuilder, Recovery, Responder};
use axum::{
    Extension, Json, Router,
    extract::{DefaultBodyLimit, Path, Query, State, rejection::JsonRejection},
    routing::{get, post},
};
use std::sync::Arc;
use tailcast_api::{Definition, Promoted, Promotion, Rebuild, StreamHistory, Survey, SurveyRequest};
use tailcast_proto::{Name, StreamId};
use tailcast_trust::Need;

/// A survey has a definition for each of a source's streams.
const MAX_SURVEY_BYTES: usize = 128 << 20;

pub fn all(lookup: StreamLookup, recovery: Recovery, lab: LabLinks) -> Router {
    let Recovery { histories, responder, promoter, rebuilder } = recovery;
    let survey = post(survey).layer(DefaultBodyLimit::max(MAX_SURVEY_BYTES));
    Router::new()
        .route("/v1/streams/{name}/epochs", get(epochs).with_state((lookup.clone(), histories.clone())))
        .route("/v1/streams/{name}/promotion", post(promote).with_state((lookup.clone(), promoter)))
        .route("/v1/streams/{name}/rebuild", post(rebuild).with_state((lookup, rebuilder)))
        .route("/v1/histories", post(own_histories).with_state(histories))
        .route("/v1/survey", survey.with_state((responder, lab)))
}

async fn epochs(
    State((lookup, histories)): WithLookup<Histories>,
    Path(name): Path<Name>,
    Query(query): Query<IdQuery>,
) -> Answer<StreamHistory> {
    histories.of_stream(lookup.held(&name, query.id).await?.id).await.map(Json).map_err(unavailable)
}

async fn promote(
    State((lookup, promoter)): WithLookup<Promoter>,
    Path(name): Path<Name>,
    body: Result<Json<Promotion>, JsonRejection>,
) -> Answer<Promoted> {
    let Json(Promotion { force }) = body?;
    let id = lookup.named(&name).await?.id;
    change(async move { promoter.promote(id, force).await }).await
}

async fn rebuild(
    State((lookup, rebuilder)): WithLookup<Rebuilder>,
    Path(name): Path<Name>,
    body: Result<Json<Rebuild>, JsonRejection>,
) -> Answer<Definition> {
    let Json(Rebuild { shards }) = body?;
    let stream = lookup.held(&name, None).await?;
    change(async move { rebuilder.rebuild(stream, &shards).await }).await
}

async fn own_histories(
    State(histories): State<Arc<Histories>>,
    body: Result<Json<Vec<StreamId>>, JsonRejection>,
) -> Answer<Vec<StreamHistory>> {
    Ok(Json(histories.on_node(&body?.0).await.map_err(unavailable)?.into_values().collect()))
}

async fn survey(
    State((responder, lab)): State<(Arc<Responder>, LabLinks)>,
    Extension(caller): Extension<Caller>,
    body: Result<Json<SurveyRequest>, JsonRejection>,
) -> Answer<Survey> {
    let Json(request) = body?;
    caller.require(Need::NodeOf(&request.cluster))?;
    check_link(&lab, &request.cluster)?;
    change(async move { responder.answer(request).await }).await
}
