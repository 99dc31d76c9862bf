//! Keeps web pages away from the ports that ask for no credential.
//!
//! A page can have its own site's name point at this host, and the browser then lets it call the node. Its requests
//! still carry that name in their `Host` header.

use super::problem::Problem;
use crate::{security::Security, settings::Settings};
use axum::{
    Extension, Router,
    extract::{Request, State},
    http::{HeaderMap, StatusCode, header, uri::Authority},
    middleware::{self, Next},
    response::Response,
};
use std::{collections::BTreeSet, net::IpAddr, sync::Arc};
use tailcast_config::Config;
use tailcast_http::Ends;
use tailcast_trust::Actor;

pub struct HostCheck {
    /// In lower case.
    own_names: BTreeSet<String>,
    settings: Arc<Settings>,
    security: Arc<Security>,
}

/// In lower case, and without a port or a final dot. `None` if it is no host.
fn name_in(server: &str) -> Option<String> {
    let authority: Authority = server.parse().ok().filter(|_| !server.contains('@'))?;
    Some(authority.host().trim_matches(['[', ']']).trim_end_matches('.').to_ascii_lowercase())
}

/// The names that the host and the config give. No web site decides where those point.
fn own_names(config: &Config) -> BTreeSet<String> {
    let hosts = String::from_utf8_lossy(&std::fs::read("/etc/hosts").unwrap_or_default()).into_owned();
    let of_hosts =
        hosts.lines().flat_map(|line| line.split('#').next().unwrap_or_default().split_whitespace().skip(1));
    let system = rustix::system::uname();
    let own = ["localhost", config.node.as_str(), system.nodename().to_str().unwrap_or_default()];
    let servers =
        config.topology.clusters.get(&config.cluster).into_iter().flatten().chain(&config.membership.seeds);
    own.into_iter()
        .chain(config.advertise.as_deref())
        .chain(of_hosts)
        .chain(servers.map(String::as_str))
        .filter_map(name_in)
        .collect()
}

fn matches(pattern: &str, name: &str) -> bool {
    let pattern = pattern.trim_end_matches('.').to_ascii_lowercase();
    pattern.strip_prefix('*').map_or(pattern == name, |end| name.ends_with(end))
}

/// A page can change some of a browser's headers, but cannot take them away.
fn is_browser(headers: &HeaderMap) -> bool {
    let agent = headers.get(header::USER_AGENT);
    agent.is_some_and(|agent| agent.as_bytes().starts_with(b"Mozilla/"))
        || [header::ACCEPT_LANGUAGE, header::ORIGIN, header::REFERER]
            .iter()
            .any(|name| headers.contains_key(name))
}

impl HostCheck {
    pub fn new(settings: Arc<Settings>, security: Arc<Security>) -> Arc<Self> {
        Arc::new(Self { own_names: own_names(&settings.current()), settings, security })
    }

    pub fn guard(self: &Arc<Self>, router: Router) -> Router {
        router.layer(middleware::from_fn_with_state(self.clone(), check))
    }

    /// The first name of the request's that is not allowed.
    fn stranger(&self, request: &Request, ends: Ends) -> Option<String> {
        let config = self.settings.current();
        let listed = config.security.allowed_hosts.as_deref();
        // Programs on other hosts may know the node by any name, until the operator has listed those.
        if listed.is_none() && !ends.local.is_loopback() && !is_browser(request.headers()) {
            return None;
        }
        let is_allowed = |name: String| {
            name.parse::<IpAddr>().is_ok()
                || name.ends_with(".localhost")
                || self.own_names.contains(&name)
                || listed.into_iter().flatten().any(|pattern| matches(pattern, &name))
        };
        let of_headers = request
            .headers()
            .get_all(header::HOST)
            .iter()
            .map(|host| String::from_utf8_lossy(host.as_bytes()));
        let mut hosts =
            of_headers.chain(request.uri().authority().map(|authority| authority.as_str().into()));
        hosts
            .find(|host| !name_in(host).is_some_and(is_allowed))
            .map(|host| name_in(&host).unwrap_or(host.into()))
    }
}

async fn check(
    State(check): State<Arc<HostCheck>>,
    Extension(ends): Extension<Ends>,
    request: Request,
    next: Next,
) -> Result<Response, Problem> {
    let Some(host) = check.stranger(&request, ends) else { return Ok(next.run(request).await) };
    let why = format!(
        "the request is addressed to {host:?}, which is not a name of this node; use its IP address, or add the name to \
         `security.allowed_hosts` in its config"
    );
    let action = format!("{} {}", request.method(), request.uri().path());
    check.security.deny(Actor::at(ends.remote).denial(action, &why));
    Err(Problem(StatusCode::FORBIDDEN, why))
}
