//! Lets a channel be opened only by a holder of the right to it, and issues the streams' tickets.

use super::Request;
use rustc_hash::FxHashMap;
use std::sync::Arc;
use tailcast_proto::{Name, ShardKey, StreamId, Time};
use tailcast_trust::{Credential, Holder, Need, Right, Secret, Tickets};

/// What a node with credentials gives its loops.
#[derive(Clone)]
pub struct Guard {
    pub cluster: Name,
    pub credential: Arc<Credential>,
    pub secret: Secret,
}

/// A loop has one only if its node has credentials.
pub(crate) struct Authorizer {
    cluster: Name,
    secret: Secret,
    /// Rights are given to names, and requests carry ids.
    names: FxHashMap<StreamId, Name>,
    ticket_hour: u64,
}

impl Authorizer {
    pub fn new(cluster: Name, secret: Secret) -> Self {
        Self { cluster, secret, names: FxHashMap::default(), ticket_hour: 0 }
    }

    /// Returns the stream's tickets.
    pub fn attach(&mut self, stream: StreamId, name: Name, now: Time) -> Tickets {
        self.names.insert(stream, name);
        self.secret.tickets(stream, now)
    }

    pub fn detach(&mut self, stream: StreamId) {
        self.names.remove(&stream);
    }

    /// Every stream's new tickets if the hour has changed, and otherwise none.
    pub fn renew_tickets(&mut self, now: Time) -> Vec<(StreamId, Tickets)> {
        let hour = Secret::hour(now);
        if std::mem::replace(&mut self.ticket_hour, hour) == hour {
            return Vec::new();
        }
        self.names.keys().map(|stream| (*stream, self.secret.tickets(*stream, now))).collect()
    }

    /// An error is the reason to give the peer. `request` is `None` if the first message is not one.
    pub fn authorize(
        &self,
        request: Option<&Request>,
        holder: Option<&Holder>,
        now: Time,
    ) -> Result<(), String> {
        let holder =
            holder.ok_or("the certificate names no node or client; make one with `tailcast certs`")?;
        holder.check(self.need(request, holder), now)
    }

    fn need(&self, request: Option<&Request>, holder: &Holder) -> Need<'_> {
        let right_to = |right, key: &ShardKey| {
            self.names.get(&key.stream).map_or(Need::AnyCredential, |name| Need::Right(right, name))
        };
        match request {
            // It passes on its Kafka clients' records, and has the cluster's files anyway.
            Some(Request::Produce { .. }) if holder.cluster.as_ref() == Some(&self.cluster) => {
                Need::AnyCredential
            }
            Some(Request::Produce { key, .. }) => right_to(Right::Produce, key),
            Some(
                Request::Read { key, is_copy: false, .. } | Request::Locate { key, .. } | Request::Stat(key),
            ) => right_to(Right::Consume, key),
            Some(Request::Trim { key, .. }) => right_to(Right::Admin, key),
            Some(Request::Follow(_) | Request::Fetch { .. } | Request::Read { is_copy: true, .. }) => {
                Need::AnyNode
            }
            Some(Request::Replicate(_) | Request::Refill { .. }) | None => Need::NodeOf(&self.cluster),
        }
    }
}
