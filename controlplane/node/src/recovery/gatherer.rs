//! The link prober takes each of its cluster's recoveries to its end.

use super::histories::Histories;
use crate::{
    catalog::Catalog,
    change_log::ChangeLog,
    membership::Membership,
    streams::Editor,
    survey::{Reply, Surveyor},
};
use anyhow::Result;
use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::{Duration, Instant},
};
use tailcast_api::{Definition, StreamHistory};
use tailcast_config::units::now_ms;
use tailcast_proto::{Name, StreamId, Term};
use tailcast_schedule::recovery::gather;
use tokio::{task::JoinHandle, time::sleep};

/// For this long a recovery waits for a cluster that answers and has not opened its shards, and for one that has
/// answered and then falls silent.
const PATIENCE: Duration = Duration::from_secs(10);
/// Producers wait, so the first rounds follow each other closely.
const SHORTEST_PAUSE: Duration = Duration::from_millis(15);
const LONGEST_PAUSE: Duration = Duration::from_millis(500);

/// One stream's recovery, as far as it is not in the catalog.
struct Progress {
    term: Term,
    began: Instant,
    heard: BTreeMap<Name, (Instant, StreamHistory)>,
}

pub struct Gatherer {
    catalog: Arc<Catalog>,
    membership: Arc<Membership>,
    editor: Arc<Editor>,
    surveyor: Arc<Surveyor>,
    histories: Arc<Histories>,
}

impl Gatherer {
    pub fn new(
        catalog: Arc<Catalog>,
        membership: Arc<Membership>,
        editor: Arc<Editor>,
        surveyor: Arc<Surveyor>,
        histories: Arc<Histories>,
    ) -> Self {
        Self { catalog, membership, editor, surveyor, histories }
    }

    /// Keeps a task for each former source that hands streams over, and one for all other recoveries. So a handover
    /// does not wait for a cluster that it does not need.
    pub async fn run(self: Arc<Self>, changes: Arc<ChangeLog>) {
        let mut tasks = BTreeMap::<Option<Name>, JoinHandle<()>>::new();
        let mut seen = None;
        loop {
            seen = Some(changes.wait(seen, self.catalog.pause(LONGEST_PAUSE)).await);
            tasks.retain(|_, task| !task.is_finished());
            for required in self.recovering().into_keys() {
                tasks.entry(required.clone()).or_insert_with(|| tokio::spawn(self.clone().finish(required)));
            }
            sleep(self.catalog.pause(SHORTEST_PAUSE)).await;
        }
    }

    /// By the cluster that they require.
    fn recovering(&self) -> BTreeMap<Option<Name>, Vec<Definition>> {
        let mut groups = BTreeMap::<_, Vec<_>>::new();
        let is_ours = self.membership.complete_view().is_some_and(|view| view.is_link_prober());
        for stream in if is_ours { self.catalog.live() } else { Vec::new() } {
            if let Some(recovery) = &stream.local.recovery {
                groups.entry(recovery.required.clone()).or_default().push(Definition::clone(&stream));
            }
        }
        groups
    }

    async fn finish(self: Arc<Self>, required: Option<Name>) {
        let mut progress = BTreeMap::<StreamId, Progress>::new();
        while let Some(streams) = self.recovering().remove(&required) {
            let mut earlier = std::mem::take(&mut progress);
            for stream in &streams {
                let known = earlier.remove(&stream.id).filter(|known| known.term == stream.term());
                let fresh =
                    || Progress { term: stream.term(), began: Instant::now(), heard: BTreeMap::new() };
                progress.insert(stream.id, known.unwrap_or_else(fresh));
            }
            let clusters: BTreeSet<&Name> = match &required {
                Some(former) => [former].into(),
                None => streams.iter().flat_map(Definition::holders).collect(),
            };
            let replies = self.surveyor.ask_all(clusters, &streams).await;
            let youngest = progress.values().map(|it| it.began.elapsed()).min().unwrap_or_default();
            match self.step(&streams, replies, &mut progress).await {
                Ok(()) => sleep((youngest / 16).clamp(SHORTEST_PAUSE, LONGEST_PAUSE)).await,
                Err(error) => {
                    tracing::error!("a recovery cannot go on: {error:#}");
                    sleep(PATIENCE / 2).await;
                }
            }
        }
    }

    async fn step(
        &self,
        streams: &[Definition],
        replies: BTreeMap<Name, Reply>,
        progress: &mut BTreeMap<StreamId, Progress>,
    ) -> Result<()> {
        let mut result = Ok(());
        for (cluster, reply) in replies {
            let Reply::Heard(survey) = reply else { continue };
            for definition in &survey.definitions {
                result = self.editor.adopt(definition).await.and(result);
            }
            for history in survey.histories {
                if let Some(progress) = progress.get_mut(&history.id) {
                    progress.heard.insert(cluster.clone(), (Instant::now(), history));
                }
            }
        }
        let mut own = self.histories.in_cluster(&Vec::from_iter(progress.keys().copied())).await?;
        for stream in streams {
            if let Some((own, progress)) = own.remove(&stream.id).zip(progress.get_mut(&stream.id)) {
                result = self.advance(stream, &own, progress).await.and(result);
            }
        }
        result
    }

    async fn advance(&self, asked: &Definition, own: &StreamHistory, progress: &mut Progress) -> Result<()> {
        progress.heard.retain(|_, (at, _)| at.elapsed() < PATIENCE);
        let others =
            progress.heard.iter().map(|(name, (_, history))| (name.clone(), history.clone())).collect();
        let Some(next) = gather(asked, own, &others, progress.began.elapsed() < PATIENCE, now_ms()) else {
            return Ok(());
        };
        let recorded =
            self.editor.replace(asked.id, |known| Ok((known == asked).then(|| next.clone()))).await?;
        if recorded.is_some_and(|stream| stream.local.recovery.is_none() && !stream.is_companion) {
            tracing::info!("stream {} has gathered its records, and takes appends", asked.name);
        }
        Ok(())
    }
}
