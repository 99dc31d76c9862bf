//! The problems that `tailcast status` lists, gathered from the components that have them.

use crate::{
    catalog::Catalog,
    grants::RdmaGrants,
    membership::{Absentees, Membership},
    placement::Scheduler,
    routing::Routing,
    security::Security,
    settings::Settings,
};
use std::sync::Arc;
use tailcast_api::{Definition, StreamStatus};

/// One cut link can give every stream a problem.
const MAX_OF_STREAMS: usize = 100;

pub struct Problems {
    membership: Arc<Membership>,
    absentees: Arc<Absentees>,
    settings: Arc<Settings>,
    catalog: Arc<Catalog>,
    rdma: Arc<RdmaGrants>,
    security: Arc<Security>,
    routing: Arc<Routing>,
    scheduler: Arc<Scheduler>,
    others: Vec<Source>,
}

/// Gives a component's problems.
type Source = Box<dyn Fn() -> Vec<String> + Send + Sync>;

impl Problems {
    pub fn new(
        (membership, absentees): (Arc<Membership>, Arc<Absentees>),
        settings: Arc<Settings>,
        catalog: Arc<Catalog>,
        rdma: Arc<RdmaGrants>,
        security: Arc<Security>,
        routing: Arc<Routing>,
        scheduler: Arc<Scheduler>,
    ) -> Self {
        Self {
            membership,
            absentees,
            settings,
            catalog,
            rdma,
            security,
            routing,
            scheduler,
            others: Vec::new(),
        }
    }

    /// Also lists what `problems` gives.
    pub fn and<T: Send + Sync + 'static>(
        mut self,
        component: &Arc<T>,
        problems: fn(&T) -> Vec<String>,
    ) -> Self {
        let component = component.clone();
        self.others.push(Box::new(move || problems(&component)));
        self
    }

    pub(super) fn list(&self, streams: &[StreamStatus]) -> Vec<String> {
        let mut problems = self.membership.problems();
        let absent = self.absentees.problems().into_iter().filter(|problem| !problems.contains(problem));
        problems.extend(Vec::from_iter(absent));
        problems.extend(self.settings.problem());
        problems.extend(self.settings.current().exceeded_limits());
        problems.extend(self.catalog.problems());
        problems.extend(self.rdma.problem());
        problems.extend(self.others.iter().flat_map(|source| source()));
        problems.extend(self.security.problems());
        problems.extend(self.routing.problems());
        problems.extend(self.scheduler.missing_roles().into_iter().map(|role| {
            format!("copies wait for a node with the role {}; start one", serde_json::json!(role))
        }));
        let mut of_streams = of_streams(streams);
        problems.extend(of_streams.by_ref().take(MAX_OF_STREAMS));
        if let more @ 1.. = of_streams.count() {
            problems.push(format!("{more} more streams have a problem; see `tailcast stream list`"));
        }
        for cluster in self.routing.earlier_releases() {
            let streams =
                streams.iter().map(|stream| &stream.definition).filter(|stream| !stream.is_companion);
            let unserved = streams.filter(|stream| {
                (stream.generation > 0 || stream.min_copies > 1) && stream.is_held_by(&cluster)
            });
            problems.extend(unserved.map(|stream| {
                format!(
                    "stream {}: cluster {cluster} runs a release that knows neither promotion nor `--min-copies`; upgrade it",
                    stream.name
                )
            }));
        }
        problems
    }
}

/// `streams` are sorted by name.
fn of_streams(streams: &[StreamStatus]) -> impl Iterator<Item = String> {
    let own = streams.iter().filter_map(|stream| {
        let part = if stream.definition.is_companion { "the snapshots of " } else { "" };
        Some(format!("{part}stream {}: {}", stream.definition.name, stream.problem.as_ref()?))
    });
    let clashes = streams
        .windows(2)
        .map(|pair| (&pair[0].definition, &pair[1].definition))
        .filter(|(a, b)| a.name == b.name && !a.is_companion && !b.is_companion);
    let clashes = clashes.map(|(a, b)| {
        let delete = |it: &Definition| {
            format!("`tailcast stream delete {} --id {}` in cluster {}", it.name, it.id, it.source)
        };
        let (older, newer) = if a.created_ms <= b.created_ms { (a, b) } else { (b, a) };
        format!(
            "two streams are named {}, from clusters {} and {}; delete the older by {}, or the newer by {}",
            a.name,
            a.source,
            b.source,
            delete(older),
            delete(newer)
        )
    });
    own.chain(clashes)
}
