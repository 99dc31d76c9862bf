//! What one shard's sender does about acknowledged records that a source has lost.

use super::{
    acknowledged::{Acknowledged, Loss},
    source::Source,
};
use crate::{
    Error, ErrorKind,
    epochs::{self, Held},
    remedy::Remedy,
    retry::Backoff,
};
use std::{ops::Range, sync::Arc, time::Duration};
use tailcast_proto::{Epochs, Offset, ProducerId, ShardId, message::Run};

const GATHERING: &str =
    "the source is gathering its records from other clusters; see `tailcast status` there";
/// A producer that ends sooner than this never asks for the epochs.
const LEARN_AFTER: Duration = Duration::from_millis(200);
const LEARN_AT_LEAST_EVERY: Duration = Duration::from_secs(30);

pub(super) struct Promises {
    shard: ShardId,
    /// The source knows the shard's records by it. It is drawn when first needed, and again after a loss, since the
    /// source would otherwise wait for the lost records.
    id: Option<ProducerId>,
    /// Its records make no sense without the earlier ones, so a loss is an error.
    is_strict: bool,
    /// Its id and its records' numbers are another producer's, which sees to losses itself.
    is_foreign: bool,
    /// With the source that gave the last acknowledgement.
    acknowledged: Option<(Acknowledged, Arc<Source>)>,
    /// What the present channel's source lacks.
    missing: Option<Range<u64>>,
}

impl Promises {
    pub fn new(shard: ShardId) -> Self {
        Self { shard, id: None, is_strict: false, is_foreign: false, acknowledged: None, missing: None }
    }

    /// For records that are passed on under their own producer's id.
    pub fn none(shard: ShardId, id: ProducerId) -> Self {
        Self { id: Some(id), is_foreign: true, ..Self::new(shard) }
    }

    pub fn is_foreign(&self) -> bool {
        self.is_foreign
    }

    /// For a producer that relies on all that the shard holds now, and on all that it sends.
    pub async fn strict(shard: ShardId, source: Arc<Source>) -> Result<Self, Error> {
        let acknowledged = match source.histories.held(shard, Offset::MAX).await? {
            Some(Held { is_recovering: true, .. }) => return Err(Error::unavailable(GATHERING)),
            Some(Held { history, .. }) => {
                let mut acknowledged = Acknowledged::new(0..history.latest.sequence.0, source.term());
                acknowledged.set_epochs(history.epochs);
                Some((acknowledged, source))
            }
            None => None,
        };
        Ok(Self { is_strict: true, acknowledged, ..Self::new(shard) })
    }

    /// Whether a loss must be noticed even while there is nothing to send.
    pub fn is_watchful(&self) -> bool {
        self.is_strict && self.acknowledged.is_some()
    }

    /// Checks that `source` has what was acknowledged, and returns the id to produce with.
    pub async fn begin(&mut self, source: &Source) -> Result<ProducerId, Error> {
        self.missing = None;
        match self.loss_at(source).await? {
            None => {}
            // The answer to the next append tells whether they are gone for good.
            Some(Loss::Missing(lost)) if !self.is_strict => self.missing = Some(lost),
            Some(Loss::Missing(lost) | Loss::Replaced(lost)) => self.give_up(lost, source)?,
        }
        let id = self.id.map_or_else(draw_id, Ok)?;
        Ok(*self.id.insert(id))
    }

    async fn loss_at(&self, source: &Source) -> Result<Option<Loss>, Error> {
        let Some((acknowledged, giver)) = &self.acknowledged else { return Ok(None) };
        if epochs::has_run_on(&giver.access, &source.access) {
            return Ok(None);
        }
        let Some(held) = source.histories.held(self.shard, Offset::MAX).await? else { return Ok(None) };
        match acknowledged.loss_in(&held.history) {
            Some(_) if held.is_recovering || held.history.end < held.history.acknowledged => {
                Err(Error::unavailable(GATHERING))
            }
            loss => Ok(loss),
        }
    }

    /// The source has refused an append for lack of earlier ones. Returns whether that is settled, so that the append
    /// can be sent again.
    pub fn handle_out_of_order(&mut self, source: &Source) -> Result<bool, Error> {
        let Some(lost) = self.missing.take() else { return Ok(false) };
        self.give_up(lost, source).map(|()| true)
    }

    /// `may_be_new_epoch` says that the epochs which are known so far may lack the one of these records.
    pub fn handle_ack(&mut self, runs: &[Run], source: &Arc<Source>, may_be_new_epoch: bool) {
        let Some((first, last)) = runs.first().zip(runs.last()).filter(|_| !self.is_foreign) else { return };
        let end = (last.sequence + last.count).0;
        // A source that had forgotten the producer altogether has taken the append, and keeps its id.
        if let Some(lost) = self.missing.take() {
            tracing::warn!("{}", self.describe(&lost, source));
            self.acknowledged = None;
        }
        let new = || (Acknowledged::new(first.sequence.0..end, source.term()), source.clone());
        let (acknowledged, giver) = self.acknowledged.get_or_insert_with(new);
        acknowledged.extend(end);
        if may_be_new_epoch {
            acknowledged.renew(source.term());
            *giver = source.clone();
        }
    }

    /// Takes the result of [`learn_epochs`].
    pub fn set_epochs(&mut self, epochs: Option<Epochs>) {
        if let Some((acknowledged, _)) = &mut self.acknowledged {
            acknowledged.set_epochs(epochs);
            tracing::debug!("the producer has learned the epochs of shard {}", self.shard.0);
        }
    }

    /// The unanswered appends came after the lost records, so the source has none of them, and a new id repeats none.
    fn give_up(&mut self, lost: Range<u64>, source: &Source) -> Result<(), Error> {
        let text = self.describe(&lost, source);
        if self.is_strict {
            return Err(Error::new(ErrorKind::Forked, text));
        }
        tracing::warn!("{text}");
        *self = Self::new(self.shard);
        Ok(())
    }

    fn describe(&self, lost: &Range<u64>, source: &Source) -> String {
        format!(
            "records {} to {} of shard {} of stream {} were acknowledged and are lost: its source, cluster {}, \
             lacks them; send them again, and {} to prevent such a loss",
            lost.start,
            lost.end - 1,
            self.shard.0,
            source.access.stream.name,
            source.access.cluster,
            Remedy::RequireCopies
        )
    }
}

/// The shard's epochs. Ask once a channel has acknowledged something, since its epoch may have begun only with that.
pub(super) async fn learn_epochs(source: &Source, shard: ShardId) -> Option<Epochs> {
    let mut backoff = Backoff::new(LEARN_AFTER, LEARN_AT_LEAST_EVERY);
    loop {
        tokio::time::sleep(backoff.next()).await;
        if let Ok(history) = source.histories.of(shard, Offset::MAX).await {
            return history?.epochs;
        }
    }
}

fn draw_id() -> Result<ProducerId, Error> {
    let mut id = [0; 16];
    getrandom::fill(&mut id)
        .map_err(|error| Error::unavailable(format!("cannot draw a producer id: {error}")))?;
    Ok(ProducerId(u128::from_le_bytes(id)))
}
