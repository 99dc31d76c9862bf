//! Reading records.

mod ahead;
mod check;
mod checkpoint;
mod cursor;
mod damage;
mod forks;
mod lag;
mod lineage;
mod merge;
mod open;
mod options;
mod owned;
mod reader;
mod reconnect;
mod record;
mod reporter;
mod seek;
mod step;
mod window;

pub use checkpoint::{Checkpoint, Position};
pub(crate) use open::{await_arrival, chosen_shards};
pub use options::{ConsumerOptions, Start};
pub(crate) use options::{LONGEST_WAIT, Stop};
pub use owned::{OwnedRecord, Records};
pub(crate) use reader::ShardPosition;
pub use record::{Batch, Record};
pub use reporter::Reports;
pub use seek::Seek;

use crate::{
    Error, ErrorKind,
    context::Context,
    read::{Fallbacks, Fetcher, ReadStats, Via},
    timeout::within,
};
use cursor::Cursor;
pub(crate) use cursor::Found;
use futures_util::{future::try_join_all, stream::try_unfold};
use merge::{Merge, ReaderState};
use reader::Reader;
use std::{borrow::BorrowMut, fmt, mem, pin::pin, sync::Arc, time::Duration};
use tailcast_api::{Access, Boxed};
use tailcast_proto::{EpochId, Name, Sequence};

/// What has not happened when a read times out.
pub(crate) const NO_RECORD: &str = "no record has come";

enum Streams {
    One(Box<Reader>),
    Many(Merge),
}

impl Streams {
    fn of(readers: Vec<Reader>) -> Self {
        match <[Reader; 1]>::try_from(readers) {
            Ok([reader]) => Self::One(reader.into()),
            Err(readers) => Self::Many(Merge::new(readers)),
        }
    }
}

/// Reads each of its shards in order. Its streams take turns, and so do the shards of each.
pub struct Consumer {
    streams: Streams,
    resumed: Option<Arc<Checkpoint>>,
}

impl Drop for Consumer {
    fn drop(&mut self) {
        self.note_position();
    }
}

impl Consumer {
    pub(crate) fn open<'a>(
        context: &'a Context,
        streams: &'a [&'a str],
        options: ConsumerOptions,
        may_block: bool,
    ) -> Boxed<'a, Result<Self, Error>> {
        Box::pin(async move {
            let mut names = streams.to_vec();
            names.sort_unstable();
            names.dedup();
            if names.is_empty() {
                return Err(Error::new(ErrorKind::InvalidInput, "no stream was chosen; name one or more"));
            }
            options.resume.iter().try_for_each(|checkpoint| checkpoint.check_names(&names))?;
            let opening = names.iter().map(|name| async {
                Reader::open(
                    context,
                    await_arrival(context, name).await?,
                    options.clone(),
                    may_block && names.len() == 1,
                    None,
                )
                .await
            });
            Ok(Self { streams: Streams::of(try_join_all(opening).await?), resumed: options.resume })
        })
    }

    /// For one or more streams that have been looked up already, each with options of its own.
    pub(crate) async fn of_each(
        context: &Context,
        streams: Vec<(Arc<Access>, ConsumerOptions)>,
    ) -> Result<Self, Error> {
        let opening =
            streams.into_iter().map(|(access, options)| Reader::open(context, access, options, false, None));
        Ok(Self { streams: Streams::of(try_join_all(opening).await?), resumed: None })
    }

    /// For a stream that has been looked up already.
    pub(crate) async fn of(
        context: &Context,
        access: &Arc<Access>,
        options: ConsumerOptions,
    ) -> Result<Self, Error> {
        Self::with_fallbacks(context, access, options, None).await
    }

    /// The same in the place of another consumer, whose home cluster it returns to.
    pub(crate) async fn with_fallbacks(
        context: &Context,
        access: &Arc<Access>,
        options: ConsumerOptions,
        fallbacks: Option<&Arc<Fallbacks>>,
    ) -> Result<Self, Error> {
        let reader = Box::pin(Reader::open(context, access.clone(), options, false, fallbacks)).await?;
        Ok(Self { streams: Streams::One(reader.into()), resumed: None })
    }

    /// The next record, or `None` once a consumer that does not follow has reached its heads.
    /// Cancelling the call loses nothing.
    pub async fn next(&mut self) -> Result<Option<Record<'_>>, Error> {
        Ok(self.find().await?.and_then(|found| self.lend_record(found)))
    }

    #[inline]
    pub(crate) fn lend_record(&self, found: Found) -> Option<Record<'_>> {
        Some(self.reader()?.lend(found, 1).first(found.header))
    }

    /// The next record as `next` finds it, and those after it that have been read already, up to `most` in all.
    /// It allocates nothing for a record. The whole batch counts as handed out.
    pub async fn next_batch(&mut self, most: usize) -> Result<Option<Batch<'_>>, Error> {
        Ok(self.find().await?.and_then(|first| self.lend_batch(first, most)))
    }

    #[inline]
    pub(crate) fn lend_batch(&mut self, first: Found, most: usize) -> Option<Batch<'_>> {
        let reader = self.reader_mut()?;
        let more = reader.advance_after(first, most.saturating_sub(1));
        Some(reader.lend(first, 1 + more))
    }

    /// As [`next`](Self::next), but it fails with [`ErrorKind::TimedOut`] if no record comes in time. A read or a
    /// reconnection that is under way goes on meanwhile, so even calls with a timeout of zero get every record.
    pub async fn next_timeout(&mut self, timeout: Duration) -> Result<Option<Record<'_>>, Error> {
        self.step_in_tasks();
        let found = within(timeout, NO_RECORD, pin!(self.find())).await?;
        Ok(found.and_then(|found| self.lend_record(found)))
    }

    /// As [`next_batch`](Self::next_batch), with a timeout like that of [`next_timeout`](Self::next_timeout).
    pub async fn next_batch_timeout(
        &mut self,
        most: usize,
        timeout: Duration,
    ) -> Result<Option<Batch<'_>>, Error> {
        self.step_in_tasks();
        let found = within(timeout, NO_RECORD, pin!(self.find())).await?;
        Ok(found.and_then(|first| self.lend_batch(first, most)))
    }

    /// From now on a call that is cancelled does not cancel its step.
    #[inline]
    pub(crate) fn step_in_tasks(&mut self) {
        if let Streams::One(_) = self.streams
            && let Streams::One(reader) =
                mem::replace(&mut self.streams, Streams::Many(Merge::new(Vec::new())))
            && let Streams::Many(merge) = &mut self.streams
        {
            merge.adopt(reader);
        }
    }

    /// Copies of its next records. Once the stream is dropped, the consumer goes on after the last that it yielded.
    ///
    /// ```no_run
    /// # use futures_util::{StreamExt, TryStreamExt};
    /// # async fn run(mut consumer: tailcast_client::Consumer) -> Result<(), tailcast_client::Error> {
    /// let records: Vec<_> = consumer.records().take(100).try_collect().await?;
    /// let after_those = consumer.checkpoint();
    /// # Ok(())
    /// # }
    /// ```
    pub fn records(&mut self) -> Records<'_> {
        Self::stream(self)
    }

    /// As [`records`](Self::records), with a stream that owns the consumer.
    pub fn into_stream(self) -> Records<'static> {
        Self::stream(self)
    }

    fn stream<'a>(consumer: impl BorrowMut<Self> + Send + 'a) -> Records<'a> {
        Records::new(try_unfold(consumer, |mut consumer| async move {
            let record = consumer.borrow_mut().next().await?.map(OwnedRecord::from);
            Ok(record.map(|record| (record, consumer)))
        }))
    }

    /// Goes to `start` in each of its shards. A consumer that does not follow then ends at the heads that it finds
    /// now. A seek asks the cluster, and one that fails or is cancelled leaves the consumer where it was.
    pub async fn seek(&mut self, start: Start) -> Result<(), Error> {
        *self = self.after(Seek::All(start)).await?;
        Ok(())
    }

    /// As [`seek`](Self::seek) for one shard. It keeps its place in the others.
    pub async fn seek_shard(&mut self, stream: &str, shard: u32, start: Start) -> Result<(), Error> {
        *self = self.after(Seek::Shard { stream: stream.into(), shard, start }).await?;
        Ok(())
    }

    /// As [`seek`](Self::seek), to a checkpoint. It keeps its place in the shards which that does not cover.
    pub async fn seek_checkpoint(&mut self, checkpoint: &Checkpoint) -> Result<(), Error> {
        *self = self.after(Seek::Checkpoint(checkpoint.clone())).await?;
        Ok(())
    }

    /// The consumer that takes this one's place.
    pub(crate) fn after(&self, seek: Seek) -> Boxed<'static, Result<Self, Error>> {
        let states = self.others().cloned().chain(self.reader().map(ReaderState::of)).collect();
        let opening = seek.open(states, self.checkpoint());
        let resumed = self.resumed.clone();
        Box::pin(async move { Ok(Self { streams: Streams::of(opening.await?), resumed }) })
    }

    /// The next record, which counts as handed out from then on.
    pub(crate) async fn find(&mut self) -> Result<Option<Found>, Error> {
        loop {
            if let Some(reader) = self.reader_mut() {
                match reader.advance() {
                    Ok(Some(found)) => return Ok(Some(found)),
                    Ok(None) => {}
                    Err(error) => reader.note_damage(error)?,
                }
            }
            let has_more = match &mut self.streams {
                Streams::One(reader) => reader.step().await?,
                Streams::Many(merge) => merge.step().await?,
            };
            if !has_more {
                return Ok(None);
            }
        }
    }

    fn reader(&self) -> Option<&Reader> {
        match &self.streams {
            Streams::One(reader) => Some(reader),
            Streams::Many(merge) => merge.reader.as_deref(),
        }
    }

    fn reader_mut(&mut self) -> Option<&mut Reader> {
        match &mut self.streams {
            Streams::One(reader) => Some(reader),
            Streams::Many(merge) => merge.reader.as_deref_mut(),
        }
    }

    /// A named consumer's next report covers all that has been handed out.
    pub(crate) fn note_position(&self) {
        self.reader().inspect(|reader| reader.note_position());
    }

    /// Where it stands in each shard, if it began at sequences or at the oldest records.
    pub(crate) fn positions(&self) -> impl Iterator<Item = (&Name, ShardPosition)> {
        let others = self.others().flat_map(|state| {
            state.positions.iter().map(|position| (&state.fetcher.access().stream.name, *position))
        });
        let current = self.reader().into_iter().flat_map(|reader| {
            reader.positions().map(|position| (&reader.fetcher.access().stream.name, position))
        });
        others.chain(current)
    }

    /// Before a long pause: gives back the memory of the records that it has handed out.
    pub(crate) fn release(&mut self) {
        self.reader_mut().into_iter().for_each(Reader::release);
    }

    pub(crate) fn fetcher(&self) -> &Fetcher {
        match &self.streams {
            Streams::One(reader) | Streams::Many(Merge { reader: Some(reader), .. }) => &reader.fetcher,
            Streams::Many(merge) => &merge.states[merge.current].fetcher,
        }
    }

    /// Of the cluster that it reads from, for a consumer of one stream.
    pub(crate) fn context(&self) -> Option<&Context> {
        self.reader().map(Reader::context)
    }

    /// The epoch of the record before `sequence`, which a consumer of one stream has just passed.
    pub(crate) fn epoch_before(&self, shard: u32, sequence: u64) -> Option<EpochId> {
        let cursors = &self.reader()?.cursors;
        let index = cursors.binary_search_by_key(&shard, |cursor| cursor.shard.0).ok()?;
        cursors[index].epoch_before(Sequence(sequence))
    }

    /// The path in use: never [`Via::Auto`]. Of several streams, this and the next two speak of the last that was read.
    pub fn via(&self) -> Via {
        self.fetcher().via()
    }

    /// Why it uses that path and no better one, for people to read.
    pub fn why(&self) -> String {
        self.fetcher().why()
    }

    /// The cluster that it reads from, which is not the client's own after a failover.
    pub fn cluster(&self) -> &str {
        self.fetcher().access().cluster.as_str()
    }

    /// The place after the last record that was handed out. Save it once those records have been dealt with.
    pub fn checkpoint(&self) -> Checkpoint {
        let mut checkpoint = self.resumed.as_deref().cloned().unwrap_or_else(Checkpoint::empty);
        for state in self.others() {
            checkpoint.set(&state.fetcher.access().stream, state.bookmarks.iter().cloned());
        }
        if let Some(reader) = self.reader() {
            checkpoint.set(&reader.fetcher.access().stream, reader.cursors.iter().map(Cursor::bookmark));
        }
        checkpoint
    }

    /// What each path has served so far.
    pub fn stats(&self) -> ReadStats {
        let stats = self.others().map(|state| state.stats).chain(self.reader().map(|reader| reader.stats));
        stats.fold(ReadStats::default(), ReadStats::plus)
    }

    fn others(&self) -> impl Iterator<Item = &ReaderState> {
        let merge = if let Streams::Many(merge) = &self.streams { Some(merge) } else { None };
        merge.into_iter().flat_map(Merge::others)
    }
}

impl fmt::Debug for Consumer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Consumer")
            .field("cluster", &self.cluster())
            .field("via", &self.via())
            .finish_non_exhaustive()
    }
}
