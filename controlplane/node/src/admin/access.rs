//! Tells a client how to reach a stream in this cluster.

use super::problem::Problem;
use crate::{
    placement::ScheduleStore, routing::Routing, security::Security, served::ServedStreams, streams::Editor,
};
use axum::http::StatusCode;
use std::sync::Arc;
use tailcast_api::{Access, Definition};
use tailcast_http::Principal;
use tailcast_proto::Name;
use tailcast_schedule::{Shards, StorageKind};
use tailcast_trust::{Need, Right};

pub struct AccessFinder {
    cluster: Name,
    storage: StorageKind,
    security: Arc<Security>,
    routing: Arc<Routing>,
    served: Arc<ServedStreams>,
    schedule: Arc<ScheduleStore>,
    editor: Arc<Editor>,
}

impl AccessFinder {
    pub fn new(
        cluster: Name,
        storage: StorageKind,
        security: Arc<Security>,
        routing: Arc<Routing>,
        served: Arc<ServedStreams>,
        schedule: Arc<ScheduleStore>,
        editor: Arc<Editor>,
    ) -> Self {
        Self { cluster, storage, security, routing, served, schedule, editor }
    }

    pub(super) fn access(&self, stream: Definition, principal: &Principal) -> Result<Access, Problem> {
        let not_served = |why: &str| {
            Problem(StatusCode::SERVICE_UNAVAILABLE, format!("stream {} is not served: {why}", stream.name))
        };
        let is_shared = self.storage == StorageKind::Shared;
        // Among several nodes, this one's trouble need not be the owner's.
        if let Some(problem) =
            self.served.problem(stream.id).filter(|_| !is_shared || !stream.can_be_served())
        {
            return Err(not_served(&problem));
        }
        let owners = self.schedule.owners();
        let writers: Option<Vec<_>> =
            owners.writers(Shards::of(&stream, &self.cluster)).into_iter().collect();
        let needs =
            [Need::Right(Right::Consume, &stream.name), Need::OnTree(&stream.name, &stream.clusters())];
        let consumer =
            principal.holder().filter(|_| needs.into_iter().all(|need| principal.check(need).is_ok()));
        // It is read first, so that it is never newer than the tickets.
        let revocations = self.security.revocations();
        let (tickets, sealing_ticket) =
            consumer.map(|it| self.security.issue(stream.id, it)).unwrap_or_default();
        // Users' changes are held for as long as the start check holds appends.
        let may_be_restored = self.editor.is_held() && stream.source == self.cluster && !stream.to.is_empty();
        Ok(Access {
            cluster: self.cluster.clone(),
            nodes: owners.view().nodes().into(),
            replicas: owners.view().placement().replicas,
            is_shared,
            owners: writers
                .ok_or_else(|| not_served("no live node has the role to own its shards; start one"))?,
            tickets,
            sealing_ticket,
            revocations,
            alternatives: self.routing.routes().alternatives(&stream, &self.cluster),
            incarnation: stream.local.incarnation,
            is_recovering: stream.local.recovery.is_some() || may_be_restored,
            stream,
        })
    }
}
