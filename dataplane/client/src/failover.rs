//! Where a consumer can go while its own cluster is down or stale. Positions mean the same everywhere.

use crate::{Client, sharing::Coalesced};
use futures_util::{StreamExt, stream::FuturesOrdered};
use std::{
    sync::{Mutex, MutexGuard, PoisonError},
    time::Duration,
};
use tailcast_api::{Access, Alternative, Caller, Definition, Health};

const HEALTH_WAIT: Duration = Duration::from_secs(5);

pub(crate) struct Refuge {
    pub home: Client,
    /// How long a cluster may be down or stale.
    pub after: Duration,
    stream: Definition,
    alternatives: Mutex<Vec<Alternative>>,
    /// Without the home cluster, and with it.
    nearest: [Coalesced<Option<Client>>; 2],
}

impl Refuge {
    pub fn new(home: Client, access: &Access, after: Duration) -> Self {
        Self {
            home,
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

    pub async fn health(&self, client: &Client) -> Health {
        let asked = tokio::time::timeout(HEALTH_WAIT, client.caller.health(&self.stream)).await;
        asked.ok().and_then(Result::ok).unwrap_or(Health::UNKNOWN)
    }

    /// The nearest cluster that has all records, with the home cluster first if it is to be considered.
    pub async fn nearest(&self, with_home: bool) -> Option<Client> {
        self.nearest[usize::from(with_home)].ask(|| self.find_nearest(with_home)).await
    }

    async fn find_nearest(&self, with_home: bool) -> Option<Client> {
        let callers: Vec<Caller> = self
            .alternatives()
            .iter()
            .flat_map(|other| self.home.caller.to(&other.servers.join(",")))
            .collect();
        let away = callers.into_iter().map(|caller| Client { caller, is_away: true, ..self.home.clone() });
        let clients = with_home.then(|| self.home.clone()).into_iter().chain(away);
        let mut answers: FuturesOrdered<_> = clients
            .map(|client| async { self.health(&client).await.is_current().then_some(client) })
            .collect();
        loop {
            if let Some(client) = answers.next().await? {
                return Some(client);
            }
        }
    }
}
