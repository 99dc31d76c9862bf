//! Copying each group's positions to the other clusters that hold their streams.

use crate::{group::Overview, host::Host, positions::Streams, registry::Registry};
use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::{Duration, Instant},
};
use tailcast_api::group::{GroupCopy, StoreCopies};
use tailcast_config::units::now_ms;
use tailcast_proto::Name;
use tokio::{sync::Notify, task::JoinSet, time::sleep};

/// Between two rounds at least. A round that takes long is followed by a longer pause.
const PAUSE: Duration = Duration::from_millis(50);
/// A round without a commit finds the clusters that have been added to a stream.
const LOOK_EVERY: Duration = Duration::from_secs(5);
const RETRY_AFTER: Duration = Duration::from_secs(1);
/// All is sent again after this, for a cluster that has lost its files.
const RESEND_EVERY: Duration = Duration::from_secs(600);
/// One call takes no further group beyond either.
const CALL_GROUPS: usize = 100;
const CALL_POSITIONS: usize = 10_000;
const CALL_WAIT: Duration = Duration::from_secs(10);

/// By group: the time of its last commit, and the number of its positions.
type Sent = BTreeMap<String, (u64, usize)>;

pub struct Copier {
    host: Arc<dyn Host>,
    registry: Arc<Registry>,
    sent: BTreeMap<Name, Sent>,
    /// The clusters that a call is on its way to.
    busy: BTreeSet<Name>,
    calls: JoinSet<(Name, Sent)>,
}

impl Copier {
    pub fn new(host: Arc<dyn Host>, registry: Arc<Registry>) -> Self {
        Self { host, registry, sent: BTreeMap::new(), busy: BTreeSet::new(), calls: JoinSet::new() }
    }

    pub async fn run(mut self, committed: Arc<Notify>) {
        let mut resent_at = Instant::now();
        loop {
            if resent_at.elapsed() >= RESEND_EVERY {
                resent_at = Instant::now();
                self.sent.values_mut().flat_map(Sent::values_mut).for_each(|version| version.0 = 0);
            }
            let began = Instant::now();
            self.send_changes();
            sleep(PAUSE.max(10 * began.elapsed())).await;
            tokio::select! {
                () = committed.notified() => {}
                () = sleep(LOOK_EVERY) => {}
                Some(Ok((cluster, stored))) = self.calls.join_next() => {
                    self.busy.remove(&cluster);
                    let sent = self.sent.entry(cluster).or_default();
                    sent.extend(stored);
                    sent.retain(|_, (_, positions)| *positions > 0);
                }
            }
        }
    }

    /// What each other cluster should have, by group.
    fn wanted(&self) -> BTreeMap<Name, BTreeMap<String, GroupCopy>> {
        let mut streams = Streams::new(&*self.host);
        let mut wanted: BTreeMap<Name, BTreeMap<String, GroupCopy>> =
            self.sent.keys().map(|cluster| (cluster.clone(), BTreeMap::new())).collect();
        for overview in self.registry.overviews() {
            let Overview { copy: GroupCopy { group, committed_ms, positions }, .. } = &*overview;
            let empty =
                || GroupCopy { group: group.clone(), committed_ms: *committed_ms, positions: Vec::new() };
            for stored in positions {
                let holders = streams.of(stored).into_iter().flat_map(|stream| stream.holders());
                for cluster in
                    holders.filter(|cluster| *cluster != self.host.cluster() && !self.busy.contains(*cluster))
                {
                    let copy =
                        wanted.entry(cluster.clone()).or_default().entry(group.clone()).or_insert_with(empty);
                    copy.positions.push(stored.clone());
                }
            }
        }
        wanted.retain(|cluster, _| !self.busy.contains(cluster));
        wanted
    }

    fn send_changes(&mut self) {
        for (cluster, mut wanted) in self.wanted() {
            let sent = self.sent.entry(cluster.clone()).or_default();
            for group in sent.keys() {
                let deleted =
                    || GroupCopy { group: group.clone(), committed_ms: now_ms(), positions: Vec::new() };
                wanted.entry(group.clone()).or_insert_with(deleted);
            }
            let version = |copy: &GroupCopy| (copy.committed_ms, copy.positions.len());
            let mut copies: Vec<GroupCopy> =
                wanted.into_values().filter(|copy| sent.get(&copy.group) != Some(&version(copy))).collect();
            // Those that have waited longest go first, so that busy groups keep none from its turn.
            copies.sort_by_key(|copy| sent.get(&copy.group).copied());
            let mut positions = 0;
            let fits = |copy: &GroupCopy| {
                positions += copy.positions.len();
                positions - copy.positions.len() < CALL_POSITIONS
            };
            let copies: Vec<GroupCopy> = copies.into_iter().take(CALL_GROUPS).take_while(fits).collect();
            let Some(admin) = self.host.other_cluster(&cluster).filter(|_| !copies.is_empty()) else {
                continue;
            };
            let versions: Sent = copies.iter().map(|copy| (copy.group.clone(), version(copy))).collect();
            let call = StoreCopies { from: self.host.cluster().clone(), copies };
            self.busy.insert(cluster.clone());
            self.calls.spawn(async move {
                if admin.group("", call, CALL_WAIT).await.is_ok() {
                    return (cluster, versions);
                }
                sleep(RETRY_AFTER).await;
                (cluster, Sent::new())
            });
        }
    }
}
