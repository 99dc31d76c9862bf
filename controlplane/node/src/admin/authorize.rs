//! Which right each route takes.

use super::problem::Problem;
use crate::security::Security;
use axum::{
    Extension, Router,
    extract::{Request, State},
    http::StatusCode,
    middleware::{self, Next},
    response::Response,
};
use std::sync::Arc;
use tailcast_http::Principal;
use tailcast_proto::Name;
use tailcast_trust::{Need, Right};

/// Counts a refusal.
pub fn require(principal: &Principal, need: Need<'_>, security: &Security) -> Result<(), Problem> {
    principal
        .check(need)
        .inspect_err(|_| security.count_denial())
        .map_err(|why| Problem(StatusCode::FORBIDDEN, why))
}

/// Checks each request before its body is read. With credentials, a route that is not listed here is closed.
pub fn authorized(router: Router, cluster: Name, security: Arc<Security>) -> Router {
    router.layer(middleware::from_fn_with_state((cluster, security), authorize))
}

async fn authorize(
    State((cluster, security)): State<(Name, Arc<Security>)>,
    Extension(principal): Extension<Principal>,
    request: Request,
    next: Next,
) -> Result<Response, Problem> {
    let path: Vec<&str> = request.uri().path().split('/').skip(2).collect();
    let stream: Option<Name> = path.get(1).and_then(|name| name.parse().ok());
    match (need(request.method().as_str(), &path, stream.as_ref(), &cluster), &principal) {
        (Some(need), _) => require(&principal, need, &security)?,
        (None, Principal::Anyone) => {}
        (None, Principal::Authenticated(_)) => {
            return Err(Problem(StatusCode::NOT_FOUND, "there is no such route".into()));
        }
    }
    Ok(next.run(request).await)
}

/// `path` is what follows the version, and `stream` is its second part.
fn need<'a>(method: &str, path: &[&str], stream: Option<&'a Name>, cluster: &'a Name) -> Option<Need<'a>> {
    Some(match (method, path, stream) {
        // Those for streams and groups are checked by their handlers.
        ("GET", ["status" | "nodes" | "topology" | "streams" | "consumers" | "history" | "groups"], _)
        | ("POST", ["streams" | "groups"], _) => Need::AnyCredential,
        // The page, the metrics and the health routes.
        ("GET", [], _) => Need::AnyCredential,
        ("GET", ["news" | "branch"], _) | ("POST", ["survey"], _) => Need::AnyNode,
        ("GET", ["parts"], _) | ("POST", ["histories"], _) => Need::NodeOf(cluster),
        ("GET", ["streams", _] | ["streams", _, "access" | "epochs" | "health" | "tree"], Some(stream)) => {
            Need::AnyRight(stream)
        }
        (_, ["streams", _, "rdma" | "repair"] | ["streams", _, "consumers", _], Some(stream)) => {
            Need::Right(Right::Consume, stream)
        }
        (_, ["streams", ..], Some(stream)) => Need::Right(Right::Admin, stream),
        ("PATCH" | "DELETE", ["nodes", _], _) | ("PUT", ["topology"], _) | ("GET", ["paths"], _) => {
            Need::Operator(cluster)
        }
        _ => return None,
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::name;

    #[test]
    fn reading_a_stream_takes_less_than_changing_it_and_an_unlisted_route_is_closed() {
        let name = name("s");
        let of = |method, path: &[&str]| need(method, path, Some(&name), &name);
        assert!(matches!(of("GET", &["streams", "s"]), Some(Need::AnyRight(_))));
        assert!(matches!(of("POST", &["streams", "s", "rdma"]), Some(Need::Right(Right::Consume, _))));
        assert!(matches!(of("DELETE", &["streams", "s"]), Some(Need::Right(Right::Admin, _))));
        assert!(matches!(of("PUT", &["topology"]), Some(Need::Operator(_))));
        assert!(of("DELETE", &["topology"]).is_none());
    }
}
