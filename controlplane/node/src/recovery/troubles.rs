//! Acts on what a loop cannot put right by itself, and looks for files that have gone from under an idle shard.

use crate::{
    catalog::Catalog, loops::Loops, placement::HeldShards, served::ServedStreams, storage::Storage,
    streams::Editor,
};
use anyhow::Result;
use std::{
    collections::BTreeMap,
    io,
    sync::Arc,
    time::{Duration, Instant},
};
use tailcast_api::Definition;
use tailcast_config::units::now_ms;
use tailcast_engine::{Command, ShardState, Trouble};
use tailcast_proto::{ShardId, ShardKey, StreamId};
use tailcast_schedule::recovery::after_troubles;
use tokio::{task::spawn_blocking, time::sleep};

const PERIOD: Duration = Duration::from_millis(250);
const LOOK_EVERY: Duration = Duration::from_secs(2);

/// Each with its stream's incarnation.
type Troubles = Vec<(ShardKey, u64, Trouble)>;

pub struct TroubleHandler {
    catalog: Arc<Catalog>,
    storage: Arc<Storage>,
    loops: Arc<Loops>,
    served: Arc<ServedStreams>,
    held: Arc<HeldShards>,
    editor: Arc<Editor>,
    /// What the last look found for the first time. Retention, a repair or a new feed may just have been at work.
    suspects: Troubles,
    looked_at: Instant,
}

impl TroubleHandler {
    pub fn new(
        catalog: Arc<Catalog>,
        storage: Arc<Storage>,
        loops: Arc<Loops>,
        served: Arc<ServedStreams>,
        held: Arc<HeldShards>,
        editor: Arc<Editor>,
    ) -> Self {
        Self {
            catalog,
            storage,
            loops,
            served,
            held,
            editor,
            suspects: Troubles::new(),
            looked_at: Instant::now(),
        }
    }

    pub async fn run(mut self) {
        while let Ok(troubles) = self.find().await {
            let mut streams = BTreeMap::<(StreamId, u64), Vec<(ShardId, Trouble)>>::new();
            for (key, incarnation, trouble) in
                troubles.into_iter().filter(|it| !matches!(it.2, Trouble::Diverged(_)))
            {
                streams.entry((key.stream, incarnation)).or_default().push((key.shard, trouble));
            }
            for ((id, incarnation), troubles) in streams {
                self.handle(id, incarnation, &troubles).await;
            }
            sleep(self.catalog.pause(PERIOD)).await;
        }
    }

    async fn find(&mut self) -> Result<Troubles> {
        let mut troubles = self.loops.ask_all(|_, reply| Command::Troubles(reply)).await?.concat();
        let missing = self.held.take_missing().into_iter();
        troubles.extend(missing.map(|(key, (incarnation, end))| (key, incarnation, Trouble::FilesGone(end))));
        if !self.suspects.is_empty() || self.looked_at.elapsed() >= self.catalog.pause(LOOK_EVERY) {
            troubles.extend(self.look_at_last_files().await?);
            self.looked_at = Instant::now();
        }
        Ok(troubles)
    }

    async fn look_at_last_files(&mut self) -> Result<Troubles> {
        let states = self.loops.ask_all(|_, reply| Command::States { streams: None, reply }).await?;
        let find = |state: ShardState| {
            let is_gone = lacks_last_file(&state).then_some(Trouble::FilesGone(state.durable_end));
            Some((
                state.key,
                state.incarnation,
                is_gone.or_else(|| state.must_reopen().then_some(Trouble::StaleCache))?,
            ))
        };
        let mut troubles =
            spawn_blocking(move || Troubles::from_iter(states.into_iter().flatten().filter_map(find)))
                .await?;
        let earlier = std::mem::take(&mut self.suspects);
        let is_new = |found: &mut (ShardKey, u64, Trouble)| !earlier.contains(found);
        self.suspects = troubles.extract_if(.., is_new).collect();
        Ok(troubles)
    }

    async fn handle(&self, id: StreamId, incarnation: u64, troubles: &[(ShardId, Trouble)]) {
        let decide = |known: &Definition| {
            let is_current =
                known.local.incarnation == incarnation && known.is_held_by(self.catalog.cluster());
            let next =
                after_troubles(known, self.catalog.cluster(), troubles, now_ms()).filter(|_| is_current);
            if let Some(text) = next.as_ref().and_then(|next| self.describe(next, troubles)) {
                self.served.give_notice(known, text);
            }
            Ok(next)
        };
        if let Err(error) = self.editor.replace(id, decide).await {
            tracing::error!("a stream cannot be opened anew: {error:#}");
            sleep(LOOK_EVERY).await;
        }
    }

    fn describe(&self, next: &Definition, troubles: &[(ShardId, Trouble)]) -> Option<String> {
        troubles.iter().find_map(|(ShardId(shard), trouble)| match trouble {
            Trouble::FilesGone(_) => Some(format!(
                "files of shard {shard} have been removed from {}; their records are taken back from another cluster",
                self.storage.stream(next).display()
            )),
            Trouble::Superseded(fork) => Some(format!(
                "shard {shard} has records from {} on that the source does not have; they are set aside in {}",
                fork.sequence.0,
                self.storage.aside().join(next.local.incarnation.to_string()).display()
            )),
            _ => None,
        })
    }
}

fn lacks_last_file(state: &ShardState) -> bool {
    state.last_file.as_ref().is_some_and(|(path, len)| match path.metadata() {
        Ok(found) => found.len() < *len,
        Err(error) => error.kind() == io::ErrorKind::NotFound,
    })
}
