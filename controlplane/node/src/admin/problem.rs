//! How a route fails.

use crate::catalog::UnknownStream;
use axum::{
    Json,
    extract::rejection::JsonRejection,
    http::StatusCode,
    response::{IntoResponse, Response},
};
use tailcast_api::Failure;

pub type Answer<T> = Result<Json<T>, Problem>;

#[derive(Debug)]
pub struct Problem(pub StatusCode, pub String);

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

/// Runs a change as its own task, so that a client that hangs up does not leave it half done.
pub async fn change<T: Send + 'static>(
    work: impl Future<Output = anyhow::Result<T>> + Send + 'static,
) -> Answer<T> {
    let result = tokio::spawn(work).await.map_err(|error| unavailable(error.into()))?;
    result.map(Json).map_err(|error| match error.downcast::<UnknownStream>() {
        Ok(unknown) => unknown.into(),
        Err(error) => Problem(StatusCode::UNPROCESSABLE_ENTITY, format!("{error:#}")),
    })
}
