//! Comparing what a cursor has read with what its cluster has, before it reads on.

use super::{cursor::Cursor, lineage::Verdict};
use crate::{Error, ErrorKind, LostRecords, epochs::Held, read::Fetcher, remedy::Remedy};
use tailcast_api::{Access, ShardHistory};
use tailcast_proto::{Mark, Offset};

pub(super) struct Comparison<'a> {
    pub fetcher: &'a Fetcher,
    /// Lost records are a warning, and no error.
    pub rewinds: bool,
    /// The consumer is being opened, so its user is there to decide about a source that lacks records.
    pub is_opening: bool,
}

impl Comparison<'_> {
    /// Confirms the cursor, unless the cluster has yet to come as far as it.
    pub async fn confirm(&self, cursor: &mut Cursor) -> Result<(), Error> {
        let access = self.fetcher.access();
        let end = cursor.lineage_end();
        if end == Offset(0) {
            cursor.confirm(None);
            return Ok(());
        }
        // A copy that stands still is not asked again. A source's word that it lacks bytes must be fresh.
        let head = self.fetcher.head(cursor.shard).map_or(Offset(0), |head| head.end());
        let needed = if access.cluster == access.stream.source { end } else { end.min(head) };
        let Held { history: theirs, is_recovering } =
            match self.fetcher.histories.held(cursor.shard, needed).await {
                Ok(Some(held)) => held,
                Ok(None) => {
                    cursor.confirm(None);
                    return Ok(());
                }
                Err(error) if error.is_busy() => return Ok(()),
                Err(error) => return Err(error),
            };
        match cursor.compare(&theirs) {
            Verdict::Continues => {}
            _ if is_recovering => return Ok(()),
            Verdict::Forked(fork) => self.rewind(cursor, fork, "has other records in their place")?,
            Verdict::Outranked => return self.await_promotion(),
            Verdict::Behind if !has_all(access, &theirs) => return Ok(()),
            Verdict::Behind if cursor.term() > access.stream.term() => return self.await_promotion(),
            Verdict::Behind if self.is_opening => self.rewind(cursor, theirs.latest, LACKS)?,
            Verdict::Behind => {
                let waiting = || {
                    format!(
                        "the source, cluster {}, has lost the end of shard {}",
                        access.cluster, cursor.shard.0
                    )
                };
                let text = self.describe(cursor, theirs.latest, LACKS).unwrap_or_else(waiting);
                return Err(Error::unavailable(text));
            }
        }
        cursor.confirm(Some(&theirs));
        Ok(())
    }

    fn await_promotion(&self) -> Result<(), Error> {
        let Access { cluster, stream, .. } = self.fetcher.access();
        let text = format!(
            "cluster {cluster} has not heard of the promotion of stream {} that this consumer has followed; \
             read from another cluster until it has",
            stream.name
        );
        if self.is_opening { Ok(()) } else { Err(Error::unavailable(text)) }
    }

    /// `None` if the cursor has passed no record from `fork` on.
    fn describe(&self, cursor: &Cursor, fork: Mark, what: &str) -> Option<String> {
        let Access { cluster, stream, .. } = self.fetcher.access();
        let first = fork.sequence.0;
        let last = cursor.last_passed().filter(|last| *last >= fork.sequence)?.0;
        Some(format!(
            "records {first} to {last} of shard {} of stream {} are lost, after this consumer had passed them: \
             cluster {cluster} {what}",
            cursor.shard.0, stream.name
        ))
    }

    fn rewind(&self, cursor: &mut Cursor, fork: Mark, what: &str) -> Result<(), Error> {
        if let Some(lost) = self.describe(cursor, fork, what) {
            let first = fork.sequence.0;
            if !self.rewinds {
                let shard = cursor.shard.0;
                let text =
                    format!("{lost}; to go on from there, {}", Remedy::Rewind { shard, sequence: first });
                let records = cursor.last_passed().map(|last| LostRecords {
                    stream: self.fetcher.access().stream.name.to_string(),
                    shard,
                    sequences: first..last.0 + 1,
                    resume_at: first,
                });
                return Err(Error::new(ErrorKind::Forked, text).with_lost(records));
            }
            tracing::warn!("{lost}; going back to record {first}");
        }
        cursor.rewind(fork);
        Ok(())
    }
}

const LACKS: &str = "is the source and lacks them, unless it gets them back from a copy";

/// Whether the cluster has every record that the stream has, as far as it can know.
fn has_all(access: &Access, shard: &ShardHistory) -> bool {
    access.cluster == access.stream.source && shard.end >= shard.acknowledged
}
