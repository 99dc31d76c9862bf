//! One stream of a consumer: reads its shards in turn, a step at a time.

use super::{
    Batch, ConsumerOptions,
    cursor::{Cursor, Found},
    damage::Damage,
    forks::Comparison,
    reconnect::reconnect,
    reporter::Reporter,
    step::{Outcome, Step},
};
use crate::{
    Error, ErrorKind, LostRecords, ReadStats,
    cluster::Cluster,
    context::Context,
    error::Cause,
    read::{Fetcher, Interest, ReaderGuard, Via},
    remedy::Remedy,
    retry::{Backoff, RetryPolicy},
};
use std::{
    sync::Arc,
    time::{Duration, Instant},
};
use tailcast_api::Boxed;
use tailcast_proto::{Mark, Offset, ShardId, Throttle};

/// Bytes read from a shard at once, and so before the next shard has its turn.
const STEP_BYTES: usize = 256 << 10;
/// The step doubles up to this while reads miss the cache, so that a late consumer needs few range reads.
const CATCH_UP_STEP_BYTES: usize = 4 << 20;
const DEFAULT_MAX_RATE: u64 = 512 << 20;
/// A file that ends too soon for this long is taken to be damaged.
const SHORT_READ_WAIT: Duration = Duration::from_millis(300);

/// The record that a consumer would hand out next in a shard.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct ShardPosition {
    pub shard: u32,
    pub sequence: u64,
    /// The stream's, when the record before it was written.
    pub generation: Option<u32>,
}

pub(super) struct Reader {
    /// Of the cluster that it reads from.
    context: Context,
    options: ConsumerOptions,
    pub fetcher: Arc<Fetcher>,
    /// In that fetcher.
    interest: Arc<Interest>,
    _guard: ReaderGuard,
    pub cursors: Vec<Cursor>,
    retry: RetryPolicy,
    /// When to compare histories next, while a cursor is not confirmed.
    comparing: Option<(Instant, Backoff)>,
    /// The current cursor's next frame has failed its checksum.
    damaged: Option<Box<Error>>,
    pub stats: ReadStats,
    pub reporter: Option<Box<Reporter>>,
    /// The cursor whose buffer is being handed out.
    current: usize,
    step: usize,
    /// The caller's thread may be put to sleep, which saves a hand-over from the watching thread.
    may_block: bool,
    /// Mapped reads never wait, and would otherwise keep the runtime's thread to themselves.
    read_since_yield: usize,
    throttle: Throttle,
    /// The throttle may not be ready. Otherwise a step need not read the clock.
    has_spent: bool,
}

impl Reader {
    pub fn new(
        context: Context,
        options: ConsumerOptions,
        fetcher: Arc<Fetcher>,
        cursors: Vec<Cursor>,
        may_block: bool,
    ) -> Self {
        let interest = fetcher.interest(&cursors.iter().map(|cursor| cursor.shard).collect::<Vec<_>>());
        Self {
            throttle: Throttle::new(options.max_rate.unwrap_or(DEFAULT_MAX_RATE), Instant::now()),
            retry: RetryPolicy::new(context.cluster.retry_for),
            comparing: (!cursors.iter().all(Cursor::is_confirmed))
                .then(|| (Instant::now(), Backoff::default())),
            damaged: None,
            current: cursors.len() - 1,
            _guard: fetcher.blocks.join(interest.shards.clone()),
            interest,
            context,
            options,
            fetcher,
            cursors,
            step: STEP_BYTES,
            may_block,
            read_since_yield: 0,
            has_spent: false,
            stats: ReadStats::default(),
            reporter: None,
        }
    }

    /// The next record that has been read already. See [`Cursor::advance`].
    #[inline]
    pub fn advance(&mut self) -> Result<Option<Found>, Error> {
        self.cursors[self.current].advance(None)
    }

    /// See [`Cursor::advance_after`].
    #[inline]
    pub fn advance_after(&mut self, first: Found, most: usize) -> usize {
        self.cursors[self.current].advance_after(first, most)
    }

    /// The `records` from `first` on that `advance` has returned.
    #[inline]
    pub fn lend(&self, first: Found, records: usize) -> Batch<'_> {
        let cursor = &self.cursors[self.current];
        Batch {
            stream: self.fetcher.access().stream.name.as_str(),
            shard: cursor.shard.0,
            frames: cursor.frames(first),
            records,
            time: None,
        }
    }

    /// See [`Cursor::next_sequence`].
    pub fn positions(&self) -> impl Iterator<Item = ShardPosition> {
        self.cursors.iter().map(|cursor| {
            let next = cursor.next_sequence();
            ShardPosition {
                shard: cursor.shard.0,
                sequence: next.0,
                generation: cursor.generation_before(next),
            }
        })
    }

    /// Gives back the memory of the records that it has handed out.
    pub fn release(&mut self) {
        self.cursors[self.current].release_buffer();
    }

    pub fn note_position(&self) {
        if let Some(reporter) = &self.reporter {
            reporter.note(self.current, &self.cursors[self.current]);
        }
    }

    /// Reads some bytes, or finds a new fetcher. False when there will be no more. Cancelling it loses nothing.
    pub async fn step(&mut self) -> Result<bool, Error> {
        self.release();
        self.note_position();
        let cursor = &mut self.cursors[self.current];
        let passed = cursor.next_offset();
        cursor.damage.take_if(|damage| damage.at < passed);
        if let Some(error) = self.damaged.take() {
            return self.handle_damage(passed, *error).await.map(|()| true);
        }
        if self.cursors.iter().all(Cursor::has_ended) {
            if let Some(report) = self.reporter.as_deref().map(Reporter::send_last) {
                report.await;
            }
            return Ok(false);
        }
        match self.fill().await {
            Ok(()) => self.retry.reset(),
            Err(error) => self.handle_failure(error).await?,
        }
        Ok(true)
    }

    pub fn context(&self) -> &Context {
        &self.context
    }

    pub fn options(&self) -> &ConsumerOptions {
        &self.options
    }

    pub fn may_block(&self) -> bool {
        self.may_block
    }

    /// From now on its steps may run as tasks.
    pub fn stop_blocking(&mut self) {
        self.may_block = false;
    }

    /// Takes an error of `advance`. If it is damage, the next step tries to get past that.
    #[cold]
    pub fn note_damage(&mut self, error: Error) -> Result<(), Error> {
        if error.kind() != ErrorKind::Damaged {
            return Err(error);
        }
        self.damaged = Some(error.into());
        Ok(())
    }

    /// Boxed, here and below, so that a consumer that waits for heads stays small.
    fn handle_failure(&mut self, error: Error) -> Boxed<'_, Result<(), Error>> {
        Box::pin(async move {
            let cursor = &self.cursors[self.current];
            let here = &self.fetcher.access().cluster;
            let borrowed =
                cursor.damage.as_ref().filter(|damage| !damage.is_from(here)).map(|damage| damage.at);
            match (error.cause, borrowed) {
                // The records are still kept where they are damaged, so they are no gap.
                (Cause::Trimmed(_), Some(at)) => return self.handle_damage(at, error).await,
                (Cause::Trimmed(oldest), None) => return self.handle_gap(oldest),
                // On shared storage a short read may pass, so it is an outage first, and stays one if nothing helps.
                (Cause::Unreadable(at), _) if error.kind() == ErrorKind::Unavailable => {
                    let has_lasted = self.retry.outage() >= SHORT_READ_WAIT.min(self.retry.limit);
                    if has_lasted && let Ok(()) = self.handle_damage(at, error.clone()).await {
                        return Ok(());
                    }
                }
                (Cause::Unreadable(at), _) => return self.handle_damage(at, error).await,
                _ => {}
            }
            self.reconnect(error, self.fetcher.successor().cloned()).await
        })
    }

    /// The current shard's bytes at `at` are damaged or missing in this cluster.
    fn handle_damage(&mut self, at: Offset, error: Error) -> Boxed<'_, Result<(), Error>> {
        Box::pin(async move {
            let cursor = &mut self.cursors[self.current];
            let shard = cursor.shard;
            let here = &self.fetcher.access().cluster;
            cursor.drop_unparsed();
            let damage = cursor.damage.get_or_insert_with(|| {
                Damage::new(at, error.clone(), self.context.cluster.clone(), here.clone()).into()
            });
            damage.at = at;
            match damage.next_attempt(&self.fetcher, shard).await? {
                Some(cluster) => self.reconnect(error, Some(cluster)).await,
                None => Ok(()),
            }
        })
    }

    async fn reconnect(&mut self, error: Error, successor: Option<Cluster>) -> Result<(), Error> {
        let shards: Vec<ShardId> = self.cursors.iter().map(|cursor| cursor.shard).collect();
        let options = self.options.read_options();
        let Self { context, retry, fetcher: ended, .. } = self;
        let fetcher = reconnect(context, retry, ended, &options, &shards, error, successor).await?;
        if let (from, to) = (&self.fetcher.access().cluster, &fetcher.access().cluster)
            && from != to
        {
            tracing::warn!("moved from cluster {from} to cluster {to}");
        }
        if !Arc::ptr_eq(&self.fetcher, &fetcher) {
            self.cursors.iter_mut().for_each(Cursor::doubt);
            self.comparing = Some((Instant::now(), Backoff::default()));
        }
        self.cursors.iter_mut().for_each(|cursor| cursor.missed = Offset(0));
        self.interest = fetcher.interest(&shards);
        self._guard = fetcher.blocks.join(self.interest.shards.clone());
        self.fetcher = fetcher;
        Ok(())
    }

    /// Compares the history of each cursor that is not confirmed with the cluster's.
    fn compare(&mut self) -> Boxed<'_, Result<(), Error>> {
        Box::pin(async move {
            let rewinds = self.options.rewinds;
            let comparison = Comparison { fetcher: &self.fetcher, rewinds, is_opening: false };
            for cursor in self.cursors.iter_mut().filter(|cursor| !cursor.is_confirmed()) {
                comparison.confirm(cursor).await?;
            }
            self.comparing.take_if(|_| self.cursors.iter().all(Cursor::is_confirmed));
            if let Some((at, backoff)) = &mut self.comparing {
                *at = Instant::now() + backoff.next();
            }
            Ok(())
        })
    }

    /// The next cursor in turn that has bytes to read, and where its shard starts and those bytes end.
    fn readable(&mut self) -> Option<(usize, Mark, Offset)> {
        let count = self.cursors.len();
        (1..=count).map(|step| (self.current + step) % count).find_map(|index| {
            let cursor = Some(&mut self.cursors[index]).filter(|cursor| cursor.is_confirmed())?;
            let head = self.fetcher.head(cursor.shard)?;
            self.stats.cache_lag_waits +=
                u64::from(cursor.lag.observe(&head, self.options.max_cache_lag, Instant::now));
            let end = cursor.lag.limit(&head).min(cursor.stop);
            (cursor.end() < end).then_some((index, head.start, end))
        })
    }

    /// Returns when a head may have moved, when a cursor stops waiting for the cache, or to compare histories.
    async fn wait(&self) {
        let has_changes = |cursor: &Cursor| {
            cursor.is_confirmed()
                && self.fetcher.head(cursor.shard).is_some_and(|head| {
                    cursor.end() < cursor.lag.limit(&head).min(cursor.stop) || cursor.lag.is_new(&head)
                })
        };
        let moved =
            self.fetcher.wait(&self.interest, self.may_block, || self.cursors.iter().any(has_changes));
        let deadlines = self.cursors.iter().filter_map(|cursor| cursor.lag.deadline());
        match deadlines.chain(self.comparing.as_ref().map(|(at, _)| *at)).min() {
            Some(deadline) => drop(tokio::time::timeout_at(deadline.into(), moved).await),
            None => moved.await,
        }
    }

    /// Waits for a shard to have bytes, and reads one step of it.
    async fn fill(&mut self) -> Result<(), Error> {
        if !self.may_block && self.read_since_yield >= STEP_BYTES / 2 {
            self.read_since_yield = 0;
            tokio::task::yield_now().await;
        }
        let (index, start, end) = loop {
            self.fetcher.check()?;
            if self.comparing.as_ref().is_some_and(|(at, _)| *at <= Instant::now()) {
                self.compare().await?;
                // A fork may have brought the stop down to the cursor.
                if self.cursors.iter().all(Cursor::has_ended) {
                    return Ok(());
                }
            }
            match self.readable() {
                Some(readable) => break readable,
                None => {
                    self.cursors.iter_mut().for_each(|cursor| cursor.window.shrink());
                    self.read_since_yield = 0;
                    self.wait().await
                }
            }
            self.retry.reset();
        };
        self.current = index;
        if self.cursors[index].is_overtaken(start) {
            return Err(Error::gone(start));
        }
        if std::mem::take(&mut self.has_spent) && self.throttle.ready_at() > Instant::now() {
            self.has_spent = true;
            tokio::time::sleep_until(self.throttle.ready_at().into()).await;
        }
        if self.step == CATCH_UP_STEP_BYTES {
            self.read_ahead(end).await;
        }
        let from = self.cursors[index].end();
        let outcome = self.read(end).await?;
        let cursor = &self.cursors[index];
        assert!(
            from < cursor.end() && cursor.end() <= cursor.stop,
            "violated: a fetch moves a consumer forward, and never past its end"
        );
        let len = cursor.end().since(from);
        if self.options.max_rate.is_some() || !matches!(outcome, Outcome::Local) {
            self.has_spent = true;
            self.throttle.spend(len, Instant::now());
        }
        self.step = match outcome {
            Outcome::Missed { is_whole: true } => {
                (2 * self.step).min(CATCH_UP_STEP_BYTES).min(self.options.max_step)
            }
            _ => STEP_BYTES,
        };
        self.read_since_yield += len;
        Ok(())
    }

    /// Consumers that share a shard take each other's blocks instead, and an agent fetches for its own.
    fn read_ahead(&mut self, end: Offset) -> Boxed<'_, ()> {
        Box::pin(async move {
            let cursor = &mut self.cursors[self.current];
            let is_direct = !self.fetcher.blocks.is_shared(cursor.shard) && self.fetcher.via() != Via::Agent;
            let is_quick = self.options.max_rate.is_none_or(|rate| rate / 10 >= CATCH_UP_STEP_BYTES as u64);
            if is_direct && is_quick && cursor.damage.is_none() {
                let shard = cursor.shard;
                let range = cursor.end()..end;
                let ahead = cursor.ahead.get_or_insert_default();
                self.fetcher.read_ahead(shard, range, ahead, self.options.hedge_after).await;
            }
        })
    }

    /// Reads from the current cursor on, and as a rule no further than `end`.
    async fn read(&mut self, end: Offset) -> Result<Outcome, Error> {
        // A step is a tenth of a second at most under a low cap, so that records keep coming evenly.
        let step =
            self.options.max_rate.map_or(self.step, |rate| self.step.min((rate / 10).max(4096) as usize));
        let cursor = &mut self.cursors[self.current];
        let len = end.since(cursor.end()).min(self.fetcher.miss_step(step));
        let limit = if self.options.max_rate.is_some() { cursor.end() + len } else { cursor.stop };
        let hedge_after = self.options.hedge_after;
        Step { fetcher: &self.fetcher, cursor, stats: &mut self.stats, len, limit, hedge_after }.run().await
    }

    /// The start of the current shard, if that is past its cursor.
    fn overtaken_at(&self) -> Option<Mark> {
        let cursor = &self.cursors[self.current];
        let start = self.fetcher.head(cursor.shard).map(|head| head.start);
        start.filter(|start| cursor.is_confirmed() && cursor.is_overtaken(*start))
    }

    /// The current shard now begins at `oldest`, which is past its cursor.
    fn handle_gap(&mut self, oldest: Mark) -> Result<(), Error> {
        // A checkpoint overrides a start, and a start applies to every shard.
        let can_start = self.options.resume.is_none() && self.cursors.len() == 1;
        let cursor = &mut self.cursors[self.current];
        if let Some(first) = cursor.first_lost(oldest) {
            let name = &self.fetcher.access().stream.name;
            let shard = cursor.shard.0;
            let last = oldest.sequence.0 - 1;
            let lost =
                format!("records {} to {last} of shard {shard} of stream {name} are no longer kept", first.0);
            if !self.options.skips_gaps {
                let start = if can_start { format!("start from {} or ", last + 1) } else { String::new() };
                let text = format!("{lost}; to go on without them, {start}{}", Remedy::SkipGaps);
                let resume_at = oldest.sequence.0;
                let records =
                    LostRecords { stream: name.to_string(), shard, sequences: first.0..resume_at, resume_at };
                return Err(Error::new(ErrorKind::Gap, text).with_lost(Some(records)));
            }
            tracing::warn!("{lost}, and are skipped");
            self.stats.skipped_records += oldest.sequence.0 - first.0;
        }
        cursor.jump_to(oldest);
        Ok(())
    }

    /// Reports now any gap that a cursor begins in.
    pub fn check_starts(&mut self) -> Result<(), Error> {
        for index in 0..self.cursors.len() {
            self.current = index;
            self.overtaken_at().map_or(Ok(()), |oldest| self.handle_gap(oldest))?;
        }
        Ok(())
    }
}
