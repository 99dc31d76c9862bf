//! A node that starts cannot know whether its storage has been restored from a backup. So before it commits an append,
//! it asks the clusters that it can reach whether they have more of its streams than it has.

use super::histories::Histories;
use crate::{
    catalog::Catalog,
    loops::Loops,
    routing::Routing,
    served::ServedStreams,
    streams::Editor,
    survey::{Reply, Surveyor},
};
use anyhow::Result;
use futures_util::future::join_all;
use std::{
    collections::BTreeSet,
    sync::Arc,
    time::{Duration, Instant},
};
use tailcast_api::{Definition, Survey};
use tailcast_config::units::now_ms;
use tailcast_engine::Command;
use tailcast_proto::{Name, StreamId};
use tailcast_schedule::recovery::{Standing, compare, recover};
use tokio::{
    sync::oneshot,
    time::{sleep, timeout},
};

/// The longest that appends and changes wait for a cluster that neither answers nor refuses.
const MAX_HOLD: Duration = Duration::from_secs(3);
/// While they wait, a shard that has no owner yet is asked about again after this.
const SHORT_PAUSE: Duration = Duration::from_millis(30);
const LONG_PAUSE: Duration = Duration::from_secs(2);

pub struct StartCheck {
    catalog: Arc<Catalog>,
    served: Arc<ServedStreams>,
    editor: Arc<Editor>,
    surveyor: Arc<Surveyor>,
    histories: Arc<Histories>,
}

impl StartCheck {
    pub fn new(
        catalog: Arc<Catalog>,
        served: Arc<ServedStreams>,
        editor: Arc<Editor>,
        surveyor: Arc<Surveyor>,
        histories: Arc<Histories>,
    ) -> Self {
        Self { catalog, served, editor, surveyor, histories }
    }

    /// The loops must have been told to hold appends before they were given a shard. It lets those go once every
    /// cluster has answered or failed, and goes on asking the ones that have failed.
    pub async fn start(self, loops: Arc<Loops>, routing: &Routing) {
        let held = self.editor.hold().await;
        let here = self.catalog.cluster();
        // A cluster that has lost its catalog hears of its streams from its neighbours.
        let mut clusters: BTreeSet<Name> = routing.routes().linked().cloned().collect();
        for stream in self.catalog.live().iter().filter(|stream| stream.source == *here) {
            clusters.extend(stream.holders().into_iter().filter(|cluster| *cluster != here).cloned());
        }
        let this = Arc::new(self);
        let mut waits = Vec::new();
        for cluster in clusters {
            let (holding, wait) = oneshot::channel();
            tokio::spawn(this.clone().check_cluster(cluster, holding));
            waits.push(wait);
        }
        tokio::spawn(async move {
            let _ = timeout(this.catalog.pause(MAX_HOLD), join_all(waits)).await;
            loops.send_all(|| Command::HoldAppends(false)).await;
            drop(held);
        });
    }

    /// It ends once the cluster has been compared in every stream. A recovery that is under way may end without having
    /// heard from it, so such a stream is compared afterwards.
    async fn check_cluster(self: Arc<Self>, cluster: Name, holding: oneshot::Sender<()>) {
        let began = Instant::now();
        let mut holding = Some(holding);
        let mut checked = BTreeSet::new();
        loop {
            let (written, _) = self.unchecked(&cluster, &checked);
            match self.surveyor.ask(&cluster, written).await {
                Reply::EarlierRelease | Reply::Heard(Survey { has_epochs: false, .. }) => return,
                Reply::Unreached(_) => holding = None,
                Reply::Heard(survey) => {
                    if let Err(error) = self.examine(survey, &mut checked).await {
                        tracing::error!(
                            "cannot compare this cluster's streams with cluster {cluster}'s: {error:#}"
                        );
                    }
                    match self.unchecked(&cluster, &checked) {
                        (written, _) if !written.is_empty() => {}
                        (_, recovering) if !recovering.is_empty() => holding = None,
                        _ => return,
                    }
                }
            }
            let is_urgent = holding.is_some() && began.elapsed() < self.catalog.pause(MAX_HOLD);
            sleep(self.catalog.pause(if is_urgent { SHORT_PAUSE } else { LONG_PAUSE })).await;
        }
    }

    /// This cluster's streams that the other holds: those that take appends, and those that are recovering.
    fn unchecked(&self, cluster: &Name, checked: &BTreeSet<StreamId>) -> (Vec<Definition>, Vec<Definition>) {
        let own = self
            .catalog
            .live()
            .into_iter()
            .filter(|it| it.source == *self.catalog.cluster() && it.is_held_by(cluster));
        let unchecked = own.filter(|it| !checked.contains(&it.id)).map(Arc::unwrap_or_clone);
        unchecked.partition(|stream| stream.local.recovery.is_none())
    }

    /// Adds to `checked` the streams of which it can tell.
    async fn examine(&self, survey: Survey, checked: &mut BTreeSet<StreamId>) -> Result<()> {
        let mut result = Ok(());
        for definition in &survey.definitions {
            result = self.editor.adopt(definition).await.and(result);
        }
        let (written, _) = self.unchecked(&survey.cluster, checked);
        let own = self.histories.in_cluster(&Vec::from_iter(written.iter().map(|stream| stream.id))).await?;
        for (own, other) in survey.histories.iter().filter_map(|other| Some((own.get(&other.id)?, other))) {
            match compare(own, other) {
                Standing::Unknown => {}
                Standing::Whole => _ = checked.insert(own.id),
                Standing::Behind => self.take_back(own.id, own.incarnation, &survey.cluster).await?,
            }
        }
        result
    }

    async fn take_back(&self, id: StreamId, incarnation: u64, from: &Name) -> Result<()> {
        let recovering = |known: &Definition| {
            let is_unchanged =
                known.local.incarnation == incarnation && known.is_written_by(self.catalog.cluster());
            Ok(is_unchanged.then(|| recover(known, [], now_ms())))
        };
        if let Some(stream) = self.editor.replace(id, recovering).await? {
            let text = format!(
                "cluster {from} had records that this one, its source, had lost; they are taken back"
            );
            self.served.give_notice(&stream, text);
        }
        Ok(())
    }
}
