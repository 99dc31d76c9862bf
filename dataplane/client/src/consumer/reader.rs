//! One stream of a consumer: reads its shards in turn, a step at a time.

use super::{
    Batch, ConsumerOptions, ReadStats,
    cursor::{Cursor, Found},
    reporter::Reporter,
};
use crate::{
    Client, Error, ErrorKind,
    patience::Patience,
    source::{Interest, Source},
};
use std::{sync::Arc, time::Instant};
use tailcast_proto::{Mark, Offset, Throttle};

/// Bytes read from a shard at once, and so before the next shard has its turn.
const STEP_BYTES: usize = 256 << 10;
/// The step doubles up to this while reads miss the cache, so that a late consumer needs few range reads.
const CATCH_UP_STEP_BYTES: usize = 4 << 20;
const DEFAULT_MAX_RATE: u64 = 512 << 20;

pub(super) struct Reader {
    /// Of the cluster that it reads from.
    pub client: Client,
    pub options: ConsumerOptions,
    pub source: Arc<Source>,
    /// In that source.
    pub interest: Arc<Interest>,
    pub cursors: Vec<Cursor>,
    pub patience: Patience,
    pub stats: ReadStats,
    pub reporter: Option<Box<Reporter>>,
    /// The cursor whose buffer is being handed out.
    current: usize,
    step: usize,
    /// The caller's thread may be put to sleep, which saves a hand-over from the watching thread.
    may_block: bool,
    /// Mapped reads never wait, and would otherwise keep the runtime's thread to themselves.
    should_yield: bool,
    throttle: Throttle,
    /// The throttle may not be ready. Otherwise a step need not read the clock.
    has_spent: bool,
}

impl Reader {
    pub fn new(
        client: Client,
        options: ConsumerOptions,
        source: Arc<Source>,
        cursors: Vec<Cursor>,
        may_block: bool,
    ) -> Self {
        Self {
            throttle: Throttle::new(options.max_rate.unwrap_or(DEFAULT_MAX_RATE), Instant::now()),
            patience: Patience::new(client.retry_for),
            current: cursors.len() - 1,
            interest: source.interest(&cursors.iter().map(|cursor| cursor.shard).collect::<Vec<_>>()),
            client,
            options,
            source,
            cursors,
            step: STEP_BYTES,
            may_block,
            should_yield: false,
            has_spent: false,
            stats: ReadStats::default(),
            reporter: None,
        }
    }

    /// The next record that has been read already. See [`Cursor::advance`].
    #[inline]
    pub fn advance(&mut self, after: Option<Found>) -> Result<Option<Found>, Error> {
        self.cursors[self.current].advance(after)
    }

    /// The `records` from `first` on that `advance` has returned.
    #[inline]
    pub fn lend(&self, first: Found, records: usize) -> Batch<'_> {
        let cursor = &self.cursors[self.current];
        Batch {
            stream: self.source.access().stream.name.as_str(),
            shard: cursor.shard.0,
            frames: cursor.frames(first),
            records,
        }
    }

    /// Reads some bytes, or finds a new source. False when there will be no more. Cancelling it loses nothing.
    pub async fn step(&mut self) -> Result<bool, Error> {
        self.cursors[self.current].rest();
        if let Some(reporter) = &self.reporter {
            reporter.note(self.current, &self.cursors[self.current]);
        }
        if self.cursors.iter().all(|cursor| cursor.end() >= cursor.stop) {
            return Ok(false);
        }
        match self.fill().await {
            Ok(()) => self.patience.progress(),
            Err(Error { oldest: Some(oldest), .. }) => self.meet_gap(oldest)?,
            // Boxed, so that a consumer that waits for heads stays small.
            Err(error) => Box::pin(self.reconnect(error)).await?,
        }
        Ok(true)
    }

    /// The next cursor in turn that has bytes to read, and where its shard starts and those bytes end.
    fn readable(&mut self) -> Option<(usize, Mark, Offset)> {
        let count = self.cursors.len();
        (1..=count).map(|step| (self.current + step) % count).find_map(|index| {
            let cursor = &mut self.cursors[index];
            let head = self.source.head(cursor.shard)?;
            self.stats.cache_lag_waits +=
                u64::from(cursor.lag.observe(&head, self.options.max_cache_lag, Instant::now));
            let end = cursor.lag.limit(&head).min(cursor.stop);
            (cursor.end() < end).then_some((index, head.start, end))
        })
    }

    /// Returns when a head may have moved, or when a cursor stops waiting for the cache.
    async fn wait(&self) {
        let has_news = |cursor: &Cursor| {
            self.source.head(cursor.shard).is_some_and(|head| {
                cursor.end() < cursor.lag.limit(&head).min(cursor.stop) || cursor.lag.is_new(&head)
            })
        };
        let moved = self.source.wait(&self.interest, self.may_block, || self.cursors.iter().any(has_news));
        match self.cursors.iter().filter_map(|cursor| cursor.lag.deadline()).min() {
            Some(deadline) => drop(tokio::time::timeout_at(deadline.into(), moved).await),
            None => moved.await,
        }
    }

    /// Waits for a shard to have bytes, and reads one step of it.
    async fn fill(&mut self) -> Result<(), Error> {
        if std::mem::take(&mut self.should_yield) {
            tokio::task::yield_now().await;
        }
        let (index, start, end) = loop {
            self.source.check()?;
            match self.readable() {
                Some(readable) => break readable,
                None => self.wait().await,
            }
            self.patience.progress();
        };
        self.current = index;
        if self.cursors[index].is_overtaken(start) {
            return Err(Error::gone(start));
        }
        if std::mem::take(&mut self.has_spent) && self.throttle.ready_at() > Instant::now() {
            self.has_spent = true;
            tokio::time::sleep_until(self.throttle.ready_at().into()).await;
        }
        let mapped = |stats: &ReadStats| stats.shared_memory_bytes + stats.agent_bytes;
        let (from, mapped_before) = (self.cursors[index].end(), mapped(&self.stats));
        self.read(end).await?;
        let len = self.cursors[index].end().since(from);
        let free = if self.options.max_rate.is_none() { mapped(&self.stats) - mapped_before } else { 0 };
        if let cost @ 1.. = len.saturating_sub(free as usize) {
            self.has_spent = true;
            self.throttle.spend(cost, Instant::now());
        }
        self.should_yield = !self.may_block && len >= STEP_BYTES;
        Ok(())
    }

    /// Reads what the cache has from the current cursor on. If that is nothing, it reads what the cache lacks.
    async fn read(&mut self, end: Offset) -> Result<(), Error> {
        // A step is a tenth of a second at most under a low cap, so that records keep coming evenly.
        let step =
            self.options.max_rate.map_or(self.step, |rate| self.step.min((rate / 10).max(4096) as usize));
        let (cursor, source, stats) = (&mut self.cursors[self.current], &self.source, &mut self.stats);
        let (shard, from, len) =
            (cursor.shard, cursor.end(), end.since(cursor.end()).min(source.miss_step(step)));
        if cursor.missed <= from {
            let _turn = source.cache_turn(len).await;
            let missing =
                source.read_cached(shard, from, cursor.room(len), self.options.hedge_after, stats).await;
            let missing = missing.unwrap_or(from + len..from + len);
            self.step = if missing == (from..from + len) {
                (2 * self.step).min(CATCH_UP_STEP_BYTES)
            } else {
                STEP_BYTES
            };
            cursor.missed = missing.end;
            if missing.start > from {
                cursor.filled(missing.start.since(from));
                return Ok(());
            }
            cursor.rest();
        }
        let len = cursor.missed.since(from);
        let _turn = source.miss_turn(shard, len).await?;
        source.read_missed(shard, from, cursor.room(len), stats).await?;
        cursor.filled(len);
        Ok(())
    }

    /// The start of the current shard, if that is past its cursor.
    fn overtaken_at(&self) -> Option<Mark> {
        let cursor = &self.cursors[self.current];
        self.source.head(cursor.shard).map(|head| head.start).filter(|start| cursor.is_overtaken(*start))
    }

    /// The current shard now begins at `oldest`, which is past its cursor.
    fn meet_gap(&mut self, oldest: Mark) -> Result<(), Error> {
        let cursor = &mut self.cursors[self.current];
        if let Some(first) = cursor.first_lost(oldest) {
            let (name, shard, last) =
                (&self.source.access().stream.name, cursor.shard.0, oldest.sequence.0 - 1);
            let lost =
                format!("records {} to {last} of shard {shard} of stream {name} are no longer kept", first.0);
            if !self.options.skips_gaps {
                let remedy =
                    format!("to go on without them, start from {} or skip gaps (--skip-gaps)", last + 1);
                return Err(Error::new(ErrorKind::Gap, format!("{lost}; {remedy}")));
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
            self.overtaken_at().map_or(Ok(()), |oldest| self.meet_gap(oldest))?;
        }
        Ok(())
    }
}
