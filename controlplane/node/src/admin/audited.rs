//! Puts the requests that change something into the audit log, with what they asked for and how they ended.

use super::{
    caller::Caller,
    problem::{Problem, unavailable},
};
use axum::{
    body::{Body, to_bytes},
    extract::Request,
    http::StatusCode,
    middleware::Next,
    response::Response,
};
use tailcast_api::Failure;

/// As much as any change but the topology may bring.
const MAX_BODY_BYTES: usize = 2 << 20;

/// `path` is what follows the version. Changes to groups are noted by their handler.
pub(super) fn is_change(method: &str, path: &[&str]) -> bool {
    let is_routine = matches!(path, ["streams", _, "rdma" | "repair" | "consumers", ..]);
    method != "GET" && !is_routine && matches!(path, ["streams" | "nodes" | "topology" | "revocations", ..])
}

pub(super) async fn run(caller: Caller, request: Request, next: Next) -> Result<Response, Problem> {
    let (what, request) = if request.uri().path() == "/v1/topology" {
        (String::new(), request)
    } else {
        let (head, body) = request.into_parts();
        let too_large =
            |_| Problem(StatusCode::PAYLOAD_TOO_LARGE, "the request is cut short, or is over 2 MiB".into());
        let body = to_bytes(body, MAX_BODY_BYTES).await.map_err(too_large)?;
        let what = String::from_utf8_lossy(body.strip_prefix(b"null").unwrap_or(&body)).into_owned();
        (what, Request::from_parts(head, body.into()))
    };
    // As a task of its own, so that a client cannot keep its change out of the log by hanging up.
    let changing = tokio::spawn(async move {
        let response = next.run(request).await;
        if response.status().is_success() {
            caller.note_change(&what, None);
            return response;
        }
        let (head, body) = response.into_parts();
        let body = to_bytes(body, MAX_BODY_BYTES).await.unwrap_or_default();
        let error = serde_json::from_slice(&body).map_or(head.status.to_string(), |Failure { error }| error);
        caller.note_change(&what, Some(&error));
        Response::from_parts(head, Body::from(body))
    });
    changing.await.map_err(|error| unavailable(error.into()))
}
