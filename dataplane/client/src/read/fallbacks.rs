//! The clusters that a consumer can fail over to while its own cluster is down or stale. Positions mean the same in
//! all.

use crate::{
    cluster::Cluster,
    sharing::{Coalesced, Registry},
};
use futures_util::{StreamExt, stream::FuturesOrdered};
use std::{
    sync::{Mutex, MutexGuard, PoisonError},
    time::Duration,
};
use tailcast_api::{Access, Alternative, Definition, Health};
use tailcast_proto::{Name, Term};

const HEALTH_WAIT: Duration = Duration::from_secs(5);

pub(crate) struct Fallbacks {
    pub home: Cluster,
    home_name: Name,
    /// How long a cluster may be down or stale.
    pub after: Duration,
    stream: Definition,
    alternatives: Mutex<Vec<Alternative>>,
    /// By the clusters that are left out.
    nearest: Registry<Vec<Name>, Coalesced<Option<Cluster>>>,
}

impl Fallbacks {
    pub fn new(home: Cluster, access: &Access, after: Duration) -> Self {
        Self {
            home,
            home_name: access.cluster.clone(),
            after,
            stream: access.stream.clone(),
            alternatives: Mutex::new(access.alternatives.clone()),
            nearest: Default::default(),
        }
    }

    fn alternatives(&self) -> MutexGuard<'_, Vec<Alternative>> {
        self.alternatives.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Keeps the list current while the home cluster can be asked.
    pub async fn refresh(&self) {
        if let Ok(access) = self.home.look_up_again(&self.stream).await {
            *self.alternatives() = access.alternatives.clone();
        }
    }

    pub async fn health(&self, cluster: &Cluster) -> Health {
        let asked = tokio::time::timeout(HEALTH_WAIT, cluster.admin.health(&self.stream)).await;
        asked.ok().and_then(Result::ok).unwrap_or(Health::UNKNOWN)
    }

    /// Whether the home cluster is current, and knows of `term`. A former source that does not calls itself current.
    pub async fn is_home_current(&self, term: Term) -> bool {
        self.health(&self.home).await.is_current()
            && self.home.look_up_again(&self.stream).await.is_ok_and(|home| home.stream.term() >= term)
    }

    /// The nearest cluster that has all records, with the home cluster first if it is to be considered.
    pub async fn nearest(&self, with_home: bool) -> Option<Cluster> {
        self.nearest_but(if with_home { &[] } else { std::slice::from_ref(&self.home_name) }).await
    }

    /// The nearest cluster that has all records and is not one of `excluded`.
    pub async fn nearest_but(&self, excluded: &[Name]) -> Option<Cluster> {
        self.nearest.get(excluded.to_vec()).ask(|| self.find_nearest(excluded)).await
    }

    async fn find_nearest(&self, excluded: &[Name]) -> Option<Cluster> {
        let others: Vec<Cluster> = self
            .alternatives()
            .iter()
            .filter(|other| !excluded.contains(&other.cluster))
            .filter_map(|other| self.home.other(other))
            .collect();
        let home = (!excluded.contains(&self.home_name)).then(|| self.home.clone());
        let clusters = home.into_iter().chain(others);
        let mut answers: FuturesOrdered<_> = clusters
            .map(|cluster| async { self.health(&cluster).await.is_current().then_some(cluster) })
            .collect();
        loop {
            if let Some(cluster) = answers.next().await? {
                return Some(cluster);
            }
        }
    }
}
