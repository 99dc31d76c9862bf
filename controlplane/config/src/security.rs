//! The `[security]` and `[quotas]` tables.

use crate::{
    mistake::{Mistake, require},
    values::Size,
};
use serde::Deserialize;
use std::collections::BTreeMap;
use tailcast_proto::Name;
use tailcast_trust::Quota;

/// At a lower rate, a producer would give up before one full batch has been paid for.
const LEAST_PRODUCE_RATE: u64 = 64 << 10;
/// A producer needs one to the admin API and one to a loop.
const LEAST_CONNECTIONS: usize = 2;
const NEEDS_CREDENTIAL: &str = "this works only with credentials; set `credential`, or remove the key";

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Security {
    pub require_sealed_reads: bool,
    pub require_signatures: bool,
    topology_from: Option<Vec<Name>>,
    promotions_from: Option<Vec<Name>>,
    pub allowed_hosts: Option<Vec<String>>,
}

fn check_listed(list: Option<&[Name]>, cluster: &Name, deed: &str, key: &str) -> Result<(), String> {
    match list.is_none_or(|list| list.contains(cluster)) {
        true => Ok(()),
        false => Err(format!("cluster {cluster} may not {deed} (`security.{key}` does not list it)")),
    }
}

impl Security {
    pub fn check_topology_from(&self, cluster: &Name) -> Result<(), String> {
        check_listed(self.topology_from.as_deref(), cluster, "set the topology", "topology_from")
    }

    pub fn check_promotion_from(&self, cluster: &Name) -> Result<(), String> {
        check_listed(self.promotions_from.as_deref(), cluster, "promote a stream", "promotions_from")
    }

    /// Each cluster that a list names, with the list's key.
    pub fn listed_clusters(&self) -> impl Iterator<Item = (&'static str, &Name)> {
        let lists = [("topology_from", &self.topology_from), ("promotions_from", &self.promotions_from)];
        lists.into_iter().flat_map(|(key, list)| list.iter().flatten().map(move |cluster| (key, cluster)))
    }

    pub(crate) fn check(&self, has_credential: bool) -> Result<(), Mistake> {
        require(
            has_credential || !self.require_sealed_reads,
            "security.require_sealed_reads",
            NEEDS_CREDENTIAL,
        )?;
        require(has_credential || !self.require_signatures, "security.require_signatures", NEEDS_CREDENTIAL)?;
        let unproven =
            "without signatures any cluster could claim to be one of these; set `require_signatures = true`";
        require(self.require_signatures || self.topology_from.is_none(), "security.topology_from", unproven)?;
        require(
            self.require_signatures || self.promotions_from.is_none(),
            "security.promotions_from",
            unproven,
        )?;
        let is_host = |host: &String| {
            let name = host.strip_prefix("*.").unwrap_or(host);
            host == "*"
                || (!name.is_empty()
                    && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte)))
        };
        require(
            self.allowed_hosts.iter().flatten().all(is_host),
            "security.allowed_hosts",
            "list names without a scheme or a port, such as \"tailcast.example.com\" or \"*.example.com\"",
        )
    }
}

/// 0 is no limit.
#[derive(Clone, Copy, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Limits {
    produce_rate: Option<Size>,
    connections: Option<usize>,
    streams: Option<usize>,
}

impl Limits {
    fn over(self, default: Self) -> Quota {
        Quota {
            produce_rate: self
                .produce_rate
                .or(default.produce_rate)
                .map(|rate| rate.0)
                .filter(|rate| *rate > 0),
            connections: self.connections.or(default.connections).filter(|count| *count > 0),
            streams: self.streams.or(default.streams).filter(|count| *count > 0),
        }
    }
}

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Quotas {
    produce_rate: Option<Size>,
    connections: Option<usize>,
    streams: Option<usize>,
    clients: BTreeMap<Name, Limits>,
}

impl Quotas {
    /// The quota of each client, and those of the clients that have their own.
    pub fn resolve(&self) -> (Quota, BTreeMap<Name, Quota>) {
        let default =
            Limits { produce_rate: self.produce_rate, connections: self.connections, streams: self.streams };
        let named = self.clients.iter().map(|(name, limits)| (name.clone(), limits.over(default)));
        (default.over(default), named.collect())
    }

    pub(crate) fn check(&self, has_credential: bool) -> Result<(), Mistake> {
        let (default, named) = self.resolve();
        let of_clients = named.into_values().map(|quota| (quota, ["quotas.clients"; 2]));
        for (quota, keys) in
            [(default, ["quotas.produce_rate", "quotas.connections"])].into_iter().chain(of_clients)
        {
            require(has_credential || quota == Quota::default(), "quotas", NEEDS_CREDENTIAL)?;
            let is_usable = quota.produce_rate.is_none_or(|rate| rate >= LEAST_PRODUCE_RATE);
            require(is_usable, keys[0], "use a `produce_rate` of 64KiB or more, or 0 for no limit")?;
            let is_usable = quota.connections.is_none_or(|count| count >= LEAST_CONNECTIONS);
            require(is_usable, keys[1], "use 2 `connections` or more, or 0 for no limit")?;
        }
        Ok(())
    }
}
