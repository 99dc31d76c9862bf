//! What one client may take of a node. The loops, the admin API and the Kafka listener all count in one account.

use crate::{Holder, lock};
use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};
use tailcast_proto::{Name, Throttle};

/// `None` is no limit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Quota {
    /// Bytes a second.
    pub produce_rate: Option<u64>,
    pub connections: Option<usize>,
    pub streams: Option<usize>,
}

#[derive(Default)]
struct Table {
    default: Quota,
    named: BTreeMap<Name, Quota>,
    accounts: BTreeMap<Name, Arc<Account>>,
}

/// Accounts go by the client's name, so that a renewed credential gains nothing.
#[derive(Default)]
pub struct Quotas(Mutex<Table>);

impl Quotas {
    /// It applies to open connections too, but ends none.
    pub fn set(&self, default: Quota, named: BTreeMap<Name, Quota>) {
        let mut table = lock(&self.0);
        table.accounts.iter().for_each(|(name, account)| account.set(*named.get(name).unwrap_or(&default)));
        table.default = default;
        table.named = named;
    }

    /// `None` for a node, which has no quota.
    pub fn account(&self, holder: &Holder) -> Option<Arc<Account>> {
        let Table { default, named, accounts } = &mut *lock(&self.0);
        let open = || {
            let account = Account { name: holder.name.clone(), usage: Mutex::default() };
            account.set(*named.get(&holder.name).unwrap_or(default));
            Arc::new(account)
        };
        holder.cluster.is_none().then(|| accounts.entry(holder.name.clone()).or_insert_with(open).clone())
    }

    /// Counts a connection until the permit is dropped. An error is the reason to give the client.
    pub fn connect(&self, holder: &Holder) -> Result<ConnectionPermit, String> {
        let Some(account) = self.account(holder) else { return Ok(ConnectionPermit(None)) };
        let mut usage = lock(&account.usage);
        if let Some(most) = usage.quota.connections.filter(|most| usage.connections >= *most) {
            return Err(account.excess(
                &format!("{most} connections to this node"),
                "close some",
                "connections",
            ));
        }
        usage.connections += 1;
        drop(usage);
        Ok(ConnectionPermit(Some(account)))
    }
}

#[derive(Default)]
struct Usage {
    quota: Quota,
    throttle: Option<Throttle>,
    connections: usize,
}

pub struct Account {
    name: Name,
    usage: Mutex<Usage>,
}

impl Account {
    fn set(&self, quota: Quota) {
        let mut usage = lock(&self.usage);
        if usage.quota.produce_rate != quota.produce_rate {
            usage.throttle = quota.produce_rate.map(|rate| Throttle::new(rate, Instant::now()));
        }
        usage.quota = quota;
    }

    fn excess(&self, limit: &str, remedy: &str, key: &str) -> String {
        format!(
            "client {} is at its quota of {limit}; {remedy}, or raise `quotas.{key}` in the node's config",
            self.name
        )
    }

    /// Books bytes that are to be produced, behind all that were booked before, and returns when they may go ahead. If
    /// that is more than `longest` away it books nothing, and gives the reason to tell the client.
    pub fn book(&self, bytes: usize, now: Instant, longest: Duration) -> Result<Instant, String> {
        let Usage { throttle: Some(throttle), quota, .. } = &mut *lock(&self.usage) else { return Ok(now) };
        let ready_at = throttle.ready_at().max(now);
        if ready_at - now > longest {
            let limit = format!("{} bytes a second", quota.produce_rate.unwrap_or_default());
            return Err(self.excess(&limit, "produce less", "produce_rate"));
        }
        throttle.spend(bytes, now);
        Ok(ready_at)
    }

    pub fn limits_connections(&self) -> bool {
        lock(&self.usage).quota.connections.is_some()
    }

    pub fn limits_streams(&self) -> bool {
        lock(&self.usage).quota.streams.is_some()
    }

    /// Fails unless the client may create a stream besides the `count` that it has.
    pub fn check_streams(&self, count: usize) -> Result<(), String> {
        let most = lock(&self.usage).quota.streams;
        match most.filter(|most| count >= *most) {
            Some(most) => Err(self.excess(&format!("{most} streams"), "delete one", "streams")),
            None => Ok(()),
        }
    }
}

pub struct ConnectionPermit(Option<Arc<Account>>);

impl ConnectionPermit {
    pub fn account(&self) -> Option<&Arc<Account>> {
        self.0.as_ref()
    }
}

impl Drop for ConnectionPermit {
    fn drop(&mut self) {
        self.0.iter().for_each(|account| lock(&account.usage).connections -= 1);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn client(name: &str) -> Holder {
        Holder::new(name.parse().unwrap(), None, Vec::new())
    }

    #[test]
    fn bookings_queue_up_at_the_rate_and_one_that_would_wait_too_long_costs_nothing() {
        let quotas = Quotas::default();
        quotas.set(Quota { produce_rate: Some(1000), ..Quota::default() }, BTreeMap::new());
        let [account, other] = ["a", "b"].map(|name| quotas.account(&client(name)).unwrap());
        let now = Instant::now();
        let wait = |account: &Account, longest| {
            account
                .book(1000, now, Duration::from_secs(longest))
                .map(|at| (at - now).as_secs_f64().round() as u64)
        };
        assert_eq!([wait(&account, 2), wait(&account, 2), wait(&account, 2)], [Ok(0), Ok(1), Ok(2)]);
        assert!(wait(&account, 2).unwrap_err().contains("1000 bytes a second"));
        assert_eq!([wait(&account, 9), wait(&other, 9)], [Ok(3), Ok(0)]);
    }

    #[test]
    fn a_connection_counts_until_its_permit_goes_and_a_named_quota_replaces_the_default() {
        let quotas = Quotas::default();
        let one = Quota { connections: Some(1), ..Quota::default() };
        quotas.set(one, [(client("free").name, Quota::default())].into());
        let held = quotas.connect(&client("a")).unwrap();
        assert!(quotas.connect(&client("a")).is_err());
        drop(held);
        let node = Holder { cluster: Some(client("east").name), ..client("a") };
        let holders = [client("a"), client("free"), client("free"), node.clone(), node];
        assert!(holders.map(|holder| quotas.connect(&holder)).iter().all(Result::is_ok));
    }
}
