//! The route by which a consumer reports damage.

use super::{
    lookup::StreamLookup,
    problem::{Answer, Problem},
};
use crate::scrub::{Declined, RepairRequests};
use axum::{
    Json, Router,
    extract::{Path, State, rejection::JsonRejection},
    http::StatusCode,
    routing::post,
};
use std::sync::Arc;
use tailcast_api::RepairRequest;
use tailcast_proto::Name;

pub fn route(lookup: StreamLookup, requests: RepairRequests) -> Router {
    Router::new().route("/v1/streams/{name}/repair", post(request).with_state((lookup, Arc::new(requests))))
}

async fn request(
    State((lookup, requests)): State<(StreamLookup, Arc<RepairRequests>)>,
    Path(name): Path<Name>,
    body: Result<Json<RepairRequest>, JsonRejection>,
) -> Answer<()> {
    let Json(RepairRequest { id, shard, offset }) = body?;
    let stream = lookup.held(&name, Some(id)).await?;
    requests.take(&stream, shard, offset).await.map(Json).map_err(|declined| match declined {
        Declined::ForNow(why) => Problem(StatusCode::SERVICE_UNAVAILABLE, why),
        Declined::ForGood(why) => Problem(StatusCode::UNPROCESSABLE_ENTITY, why),
    })
}
