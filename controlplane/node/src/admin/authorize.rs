//! Which right each route takes.

use super::{audited, caller::Caller, problem::Problem};
use crate::{security::Security, settings::Settings};
use axum::{
    Extension, Router,
    extract::{Request, State},
    http::StatusCode,
    middleware::{self, Next},
    response::Response,
};
use std::sync::Arc;
use tailcast_http::{Ends, Principal};
use tailcast_proto::Name;
use tailcast_trust::{Actor, Need, Right};

/// Checks each request before its body is read, and gives it its [`Caller`]. With credentials, a route that is not
/// listed here is closed.
pub fn authorized(router: Router, cluster: Name, security: Arc<Security>, settings: Arc<Settings>) -> Router {
    router.layer(middleware::from_fn_with_state((cluster, security, settings), authorize))
}

async fn authorize(
    State((cluster, security, settings)): State<(Name, Arc<Security>, Arc<Settings>)>,
    Extension(principal): Extension<Principal>,
    Extension(ends): Extension<Ends>,
    mut request: Request,
    next: Next,
) -> Result<Response, Problem> {
    let method = request.method().as_str();
    let actor = Actor { holder: principal.holder().cloned(), ..Actor::at(ends.remote) };
    let caller = Caller::new(actor, format!("{method} {}", request.uri().path()), security);
    let path: Vec<&str> = request.uri().path().split('/').skip(2).collect();
    let stream: Option<Name> = path.get(1).and_then(|name| name.parse().ok());
    match (need(method, &path, stream.as_ref(), &cluster), &principal) {
        (Some(need), _) => caller.require(need)?,
        (None, Principal::Anyone) => {}
        (None, Principal::Authenticated(_)) => {
            return Err(Problem(StatusCode::NOT_FOUND, "there is no such route".into()));
        }
    }
    // The other clusters would not believe these from this one.
    let is_believable = match (method, &path[..]) {
        ("PUT", ["topology"]) => settings.current().security.check_topology_from(&cluster),
        ("POST", ["streams", _, "promotion"]) => settings.current().security.check_promotion_from(&cluster),
        _ => Ok(()),
    };
    is_believable.map_err(|why| caller.refuse(why))?;
    let is_change = audited::is_change(method, &path);
    request.extensions_mut().insert(caller.clone());
    if is_change { audited::run(caller, request, next).await } else { Ok(next.run(request).await) }
}

/// `path` is what follows the version, and `stream` is its second part.
fn need<'a>(method: &str, path: &[&str], stream: Option<&'a Name>, cluster: &'a Name) -> Option<Need<'a>> {
    Some(match (method, path, stream) {
        // Those for streams and groups are checked by their handlers.
        ("GET", ["status" | "nodes" | "topology" | "streams" | "consumers" | "history" | "groups"], _)
        | ("POST", ["streams" | "groups"], _) => Need::AnyCredential,
        // The authority's signature is what lets a revocation in.
        ("GET" | "POST", ["revocations"], _) => Need::AnyCredential,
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
