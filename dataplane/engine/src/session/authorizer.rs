//! Lets a channel be opened only by a holder of the right to it, and issues the streams' tickets.

use super::Request;
use rustc_hash::FxHashMap;
use std::{collections::BTreeSet, sync::Arc};
use tailcast_proto::{Name, StreamId, Time};
use tailcast_trust::{
    Actor, Credential, Denial, DenialSink, Holder, Need, Quotas, Revocations, Right, Secret, Tickets,
};

/// What a node with credentials gives its loops.
#[derive(Clone)]
pub struct Guard {
    pub cluster: Name,
    pub credential: Arc<Credential>,
    pub secret: Secret,
    pub quotas: Arc<Quotas>,
    /// Whether software RMA that is not sealed is refused.
    pub requires_sealed_reads: bool,
    pub audit: DenialSink,
}

/// Each refusal has the reason to give the peer.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Verdict {
    Allowed,
    Denied(String),
    /// The peer's cluster may have heard of a new tree before this node has, so it may try again.
    OffTree(String),
}

struct Stream {
    /// Rights are given to names, and requests carry ids.
    name: Name,
    /// Those that hold it.
    clusters: Arc<BTreeSet<Name>>,
}

/// A loop has one only if its node has credentials.
pub(crate) struct Authorizer {
    cluster: Name,
    clusters_secret: Secret,
    revoked: Arc<Revocations>,
    /// See [`Secret::after`].
    secret: Secret,
    audit: DenialSink,
    streams: FxHashMap<StreamId, Stream>,
    /// `None` while the tickets are out of date.
    ticket_hour: Option<u64>,
}

impl Authorizer {
    pub fn new(cluster: Name, secret: Secret, audit: DenialSink) -> Self {
        Self {
            cluster,
            clusters_secret: secret.clone(),
            revoked: Arc::default(),
            secret,
            audit,
            streams: FxHashMap::default(),
            ticket_hour: Some(0),
        }
    }

    /// Returns the secret that tickets now come from, if that has changed.
    pub fn set_revocations(&mut self, revoked: &Arc<Revocations>) -> Option<Secret> {
        if std::mem::replace(&mut self.revoked, revoked.clone()).count() == revoked.count() {
            return None;
        }
        self.secret = self.clusters_secret.after(revoked);
        self.ticket_hour = None;
        Some(self.secret.clone())
    }

    /// Returns the stream's tickets. No other cluster may read it yet.
    pub fn attach(&mut self, stream: StreamId, name: Name, now: Time) -> Tickets {
        self.streams.insert(stream, Stream { name, clusters: Arc::default() });
        self.secret.tickets(stream, now)
    }

    pub fn detach(&mut self, stream: StreamId) {
        self.streams.remove(&stream);
    }

    /// Returns whether a cluster has left the stream's tree.
    pub fn set_clusters(&mut self, stream: StreamId, clusters: Arc<BTreeSet<Name>>) -> bool {
        let Some(stream) = self.streams.get_mut(&stream) else { return false };
        !std::mem::replace(&mut stream.clusters, clusters).is_subset(&stream.clusters)
    }

    /// Every stream's new tickets if the hour or the revocations have changed, and otherwise none.
    pub fn renew_tickets(&mut self, now: Time) -> Vec<(StreamId, Tickets)> {
        let hour = Secret::hour(now);
        if self.ticket_hour.replace(hour) == Some(hour) {
            return Vec::new();
        }
        self.streams.keys().map(|stream| (*stream, self.secret.tickets(*stream, now))).collect()
    }

    pub fn audit(&self, denial: Denial) {
        (self.audit)(denial);
    }

    /// `request` is `None` if the first message is not one. A refusal goes to the audit log.
    pub fn authorize(&self, request: Option<&Request>, actor: &Actor, now: Time) -> Verdict {
        let verdict = match &actor.holder {
            None => Verdict::Denied(
                "the certificate names no node or client; make one with `tailcast certs`".into(),
            ),
            Some(holder) => self.judge(request, holder, now),
        };
        if let Verdict::Denied(why) | Verdict::OffTree(why) = &verdict {
            let describe = |request: &Request| {
                let stream = self.streams.get(&request.key().stream);
                format!("{} stream {}", request.verb(), stream.map_or("(unknown)", |it| it.name.as_str()))
            };
            self.audit(actor.denial(request.map_or("open a channel".into(), describe), why));
        }
        verdict
    }

    fn judge(&self, request: Option<&Request>, holder: &Holder, now: Time) -> Verdict {
        if let Err(why) = self.revoked.check(holder, self.need(request, holder), now) {
            return Verdict::Denied(why);
        }
        let read = request.filter(|request| !matches!(request, Request::Produce { .. }));
        read.and_then(|read| self.off_tree(read.key().stream, holder, now))
            .map_or(Verdict::Allowed, Verdict::OffTree)
    }

    /// Why the holder's cluster is not sent the stream, if so.
    pub fn off_tree(&self, stream: StreamId, holder: &Holder, now: Time) -> Option<String> {
        let stream = self.streams.get(&stream).filter(|_| holder.is_foreign_to(&self.cluster))?;
        holder.check(Need::OnTree(&stream.name, &stream.clusters), now).err()
    }

    fn need(&self, request: Option<&Request>, holder: &Holder) -> Need<'_> {
        let Some(request) = request else { return Need::NodeOf(&self.cluster) };
        let stream = self.streams.get(&request.key().stream);
        let right_to = |right| stream.map_or(Need::AnyCredential, |stream| Need::Right(right, &stream.name));
        match request {
            // It passes on its Kafka clients' records, and has the cluster's files anyway.
            Request::Produce { .. } if holder.cluster.as_ref() == Some(&self.cluster) => Need::AnyCredential,
            Request::Produce { .. } => right_to(Right::Produce),
            Request::Read { is_copy: false, .. } | Request::Locate { .. } | Request::Stat(_) => {
                right_to(Right::Consume)
            }
            Request::Trim { .. } => right_to(Right::Admin),
            Request::Follow(_) | Request::Fetch { .. } | Request::Read { is_copy: true, .. } => Need::AnyNode,
            Request::Replicate(_) | Request::Refill { .. } => Need::NodeOf(&self.cluster),
        }
    }
}
