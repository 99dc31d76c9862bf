//! Makes this cluster a stream's source, on an operator's word.

use super::histories::Histories;
use crate::{
    catalog::Catalog,
    routing::Routing,
    streams::Editor,
    survey::{Reply, Surveyor, check_releases},
};
use anyhow::{Context, Result, bail, ensure};
use std::{
    collections::BTreeMap,
    sync::Arc,
    time::{Duration, Instant},
};
use tailcast_api::{Definition, Promoted, StreamHistory};
use tailcast_config::units::{now_ms, size};
use tailcast_proto::{Name, StreamId};
use tailcast_schedule::recovery::{self, PromotionKind};
use tokio::time::sleep;

const POLL: Duration = Duration::from_millis(10);
/// A handover begins only once the copy is no further behind than this, since producers wait while it catches up.
const MAX_LAG: Duration = Duration::from_millis(500);
const CATCH_UP_WAIT: Duration = Duration::from_secs(20);
/// The request is answered after this, though the recovery goes on.
const FINISH_WAIT: Duration = Duration::from_secs(60);

pub struct Promoter {
    catalog: Arc<Catalog>,
    routing: Arc<Routing>,
    editor: Arc<Editor>,
    surveyor: Arc<Surveyor>,
    histories: Arc<Histories>,
}

impl Promoter {
    pub fn new(
        catalog: Arc<Catalog>,
        routing: Arc<Routing>,
        editor: Arc<Editor>,
        surveyor: Arc<Surveyor>,
        histories: Arc<Histories>,
    ) -> Self {
        Self { catalog, routing, editor, surveyor, histories }
    }

    /// Returns once the cluster takes the stream's appends.
    pub async fn promote(&self, id: StreamId, is_forced: bool) -> Result<Promoted> {
        self.editor.until_open().await;
        let replies = self.ask_holders(id).await?;
        let stream = self.held(id)?;
        let here = self.catalog.cluster();
        let mut kind =
            if is_forced { PromotionKind::Forced } else { PromotionKind::Handover { witnesses: Vec::new() } };
        if is_forced || stream.source != *here {
            check_releases(&replies, "promotion")?;
            if !is_forced {
                kind = PromotionKind::handover_from(&self.await_caught_up(&stream).await?);
            }
            self.record(&stream, stream.generation, &kind).await?;
        }
        // Its companion may have been made meanwhile, so that is looked at again afterwards.
        self.move_companion(id, &kind).await?;
        self.await_recovery(id).await?;
        self.move_companion(id, &kind).await?;
        self.await_recovery(stream.companion_id()).await?;
        let unreached =
            replies.into_iter().filter(|(_, reply)| reply.survey().is_none()).map(|(name, _)| name);
        Ok(Promoted { stream: self.held(id)?, unreached: unreached.collect() })
    }

    fn held(&self, id: StreamId) -> Result<Definition> {
        let stream =
            self.catalog.get(id).filter(|stream| !stream.deleted).context("the stream has been deleted")?;
        let here = self.catalog.cluster();
        ensure!(
            stream.is_held_by(here),
            "cluster {here} has no copy of stream {}; ask a server of one that has: {}",
            stream.name,
            Vec::from_iter(stream.holders().into_iter().map(Name::as_str)).join(", ")
        );
        Ok(stream)
    }

    /// Also takes their newer definitions, so that the promotion outranks every one that can be known of.
    async fn ask_holders(&self, id: StreamId) -> Result<BTreeMap<Name, Reply>> {
        let stream = self.held(id)?;
        let replies = self.surveyor.ask_all(stream.holders(), std::slice::from_ref(&stream)).await;
        let heard: Vec<&Definition> =
            replies.values().filter_map(Reply::survey).flat_map(|it| &it.definitions).collect();
        for definition in heard {
            self.editor.adopt(definition).await?;
        }
        Ok(replies)
    }

    async fn source_history(&self, stream: &Definition) -> Result<StreamHistory> {
        let Definition { name, source, .. } = stream;
        let force = format!(
            "run `tailcast stream promote {name} --force`, which goes on with the records that can be reached"
        );
        let history = match self.surveyor.ask(source, vec![stream.clone()]).await {
            Reply::Heard(survey) => survey.histories.into_iter().next(),
            Reply::EarlierRelease => None,
            Reply::Unreached(why) => {
                bail!(
                    "cluster {source}, the source of stream {name}, cannot hand it over: {why}. If it is lost, {force}"
                )
            }
        };
        history.filter(|history| !history.is_recovering).with_context(|| {
            format!("cluster {source} does not have all of stream {name} at present; see `tailcast status` there, or {force}")
        })
    }

    /// Returns the source's history as it last was.
    async fn await_caught_up(&self, stream: &Definition) -> Result<StreamHistory> {
        let began = Instant::now();
        let mut lag = None;
        while began.elapsed() < CATCH_UP_WAIT {
            let theirs = self.source_history(stream).await?;
            let heard_at = Instant::now();
            while heard_at.elapsed() < MAX_LAG {
                lag = lag_bytes(&self.histories.of_stream(stream.id).await?, &theirs, &stream.name)?;
                if lag == Some(0) {
                    return Ok(theirs);
                }
                sleep(POLL).await;
            }
        }
        let why = lag
            .map_or("some shards have no owner".into(), |lag| format!("this copy is {} behind", size(lag)));
        bail!(
            "stream {0} is not handed over, since {why}; see `tailcast tree {0}`, and try again later",
            stream.name
        )
    }

    /// `generation` is the one to go beyond, if that is later than the stream's own.
    async fn record(&self, seen: &Definition, generation: u32, kind: &PromotionKind) -> Result<()> {
        let here = self.catalog.cluster();
        let promoted = |known: &Definition| {
            ensure!(
                known.term() == seen.term() && known.is_held_by(here),
                "stream {} has been changed meanwhile; look at it, and try again",
                known.name
            );
            let mut next = recovery::promote(known, here, kind, now_ms());
            next.generation = next.generation.max(generation.saturating_add(1));
            // A relay may have records that no other cluster has, so all stay until those are gathered.
            let holders = next.holders().into_iter().filter(|cluster| *cluster != here).cloned().collect();
            next.tree = self.routing.plan_tree(&Definition { to: holders, ..next.clone() });
            Ok(Some(next))
        };
        if let Some(stream) =
            self.editor.replace(seen.id, promoted).await?.filter(|stream| !stream.is_companion)
        {
            tracing::info!(
                "this cluster is the source of stream {}, in generation {}",
                stream.name,
                stream.generation
            );
        }
        Ok(())
    }

    /// The companion gets the stream's generation, so that two promotions are decided alike for both.
    async fn move_companion(&self, id: StreamId, kind: &PromotionKind) -> Result<()> {
        let stream = self.held(id)?;
        let lags = |companion: &Definition| {
            companion.term() < stream.term() && stream.source == *self.catalog.cluster()
        };
        match self.catalog.get(stream.companion_id()).filter(lags) {
            Some(companion) => self.record(&companion, stream.generation - 1, kind).await,
            None => Ok(()),
        }
    }

    async fn await_recovery(&self, id: StreamId) -> Result<()> {
        let began = Instant::now();
        while let Some(stream) =
            self.catalog.get(id).filter(|stream| stream.is_held_by(self.catalog.cluster()))
        {
            let Definition { name, source, .. } = &stream;
            ensure!(
                source == self.catalog.cluster(),
                "cluster {source} has been promoted too, and is the source of stream {name}"
            );
            if stream.local.recovery.is_none() {
                break;
            }
            ensure!(
                began.elapsed() < FINISH_WAIT,
                "this cluster is the source of stream {name} now, but is still gathering its records; see `tailcast status`"
            );
            sleep(POLL).await;
        }
        Ok(())
    }
}

/// `None` while a shard has no owner on either side.
fn lag_bytes(own: &StreamHistory, source: &StreamHistory, name: &Name) -> Result<Option<u64>> {
    let mut lag = Some(0);
    for (shard, (own, source)) in own.shards.iter().zip(&source.shards).enumerate() {
        let pair = own.as_ref().zip(source.as_ref());
        if let Some(fork) = pair.and_then(|(own, _)| own.fork) {
            bail!(
                "this copy of stream {name} has diverged at record {} of shard {shard}; add `--force` to make its \
                 records the stream's, or first run `tailcast stream rebuild {name}` to take the source's",
                fork.sequence.0
            );
        }
        lag = lag.zip(pair).map(|(lag, (own, source))| lag + source.end.since(own.whole_end) as u64);
    }
    Ok(lag)
}
