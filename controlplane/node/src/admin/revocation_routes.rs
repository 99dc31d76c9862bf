//! The routes for revocations.

use super::problem::{Answer, change};
use crate::revocations::RevocationList;
use axum::{
    Json, Router,
    extract::{State, rejection::JsonRejection},
    routing::get,
};
use std::sync::Arc;
use tailcast_trust::Signed;

pub fn all(revocations: Arc<RevocationList>) -> Router {
    Router::new().route("/v1/revocations", get(list).post(add).with_state(revocations))
}

async fn list(State(revocations): State<Arc<RevocationList>>) -> Json<Vec<Signed>> {
    Json(revocations.all())
}

async fn add(
    State(revocations): State<Arc<RevocationList>>,
    body: Result<Json<Signed>, JsonRejection>,
) -> Answer<()> {
    let Json(signed) = body?;
    change(async move { revocations.add(signed).await }).await
}
