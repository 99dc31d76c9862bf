//! The routes of consumer groups.

use super::{
    caller::Caller,
    problem::{Answer, Problem, unavailable},
};
use crate::monitoring::GroupMonitor;
use axum::{
    Extension, Json, Router,
    extract::{DefaultBodyLimit, State, rejection::JsonRejection},
    routing::{get, post},
};
use std::sync::Arc;
use tailcast_api::group::{AnyCall, AnyReply, GroupError, GroupErrorKind, GroupRequest, GroupStatus, Scope};
use tailcast_groups::Groups;
use tailcast_http::Principal;
use tailcast_proto::Name;
use tailcast_trust::Need;

/// The largest call that is within a group's own limits.
const MAX_CALL_BYTES: usize = 48 << 20;

type Calling = (Arc<Groups>, Name);

/// `status_listen` serves it too.
pub fn read_only(monitor: Arc<GroupMonitor>) -> Router {
    Router::new().route("/v1/groups", get(list).with_state(monitor))
}

pub fn calls(groups: Arc<Groups>, cluster: Name) -> Router {
    let route = post(call).with_state((groups, cluster));
    Router::new().route("/v1/groups", route).layer(DefaultBodyLimit::max(MAX_CALL_BYTES))
}

fn scope_of(principal: &Principal) -> Scope {
    match principal {
        Principal::Anyone => Scope::all(),
        Principal::Authenticated(holder) => Scope::of(holder),
    }
}

async fn list(
    State(monitor): State<Arc<GroupMonitor>>,
    Extension(principal): Extension<Principal>,
) -> Answer<Vec<GroupStatus>> {
    monitor.list(scope_of(&principal)).await.map(Json).map_err(|error| unavailable(error.into()))
}

async fn call(
    State((groups, cluster)): State<Calling>,
    Extension(principal): Extension<Principal>,
    Extension(caller): Extension<Caller>,
    body: Result<Json<GroupRequest>, JsonRejection>,
) -> Result<Json<Result<AnyReply, GroupError>>, Problem> {
    let Json(request) = body?;
    let need = match &request.call {
        AnyCall::StoreCopies(copies) => Need::NodeOf(&copies.from),
        _ if request.forwarded_for.is_some() => Need::NodeOf(&cluster),
        // Another cluster asks for a group's positions when it takes the group over, and has no other business here.
        AnyCall::Export(_) => Need::AnyCredential,
        _ if principal.holder().is_some_and(|holder| holder.cluster.is_some()) => Need::NodeOf(&cluster),
        _ => Need::AnyCredential,
    };
    caller.require(need)?;
    let change = request.change();
    let calling = tokio::spawn(async move {
        let reply = groups.call(request, scope_of(&principal)).await;
        match (&reply, change) {
            (Err(error), _) if error.kind == GroupErrorKind::Denied => drop(caller.refuse(error.to_string())),
            (_, Some(change)) => {
                caller.note_change(&change, reply.as_ref().err().map(ToString::to_string).as_deref())
            }
            _ => {}
        }
        reply
    });
    calling.await.map(Json).map_err(|error| unavailable(error.into()))
}
