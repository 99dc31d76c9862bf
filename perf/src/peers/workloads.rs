//! The loads that every contender gets, and how they run on a client of ours.

use super::connector::{Connector, Producer};
use crate::load::{self, Pace, RECORD_BYTES, Timeline};
use anyhow::Result;
use async_trait::async_trait;
use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};
use tokio::{
    sync::{Semaphore, mpsc},
    task::JoinSet,
};

/// What one producer sends at once. memcached needs a multiple of four records.
const BURST_BYTES: usize = 64_000;
/// Each producer has this many acknowledged before the time begins, since some clients connect only when they first
/// send. Kafka's driver has the same number.
const UNTIMED_RECORDS: u64 = 4;
const FIRST_WINDOW_RECORDS: usize = 4;
/// What all producers together may leave unacknowledged, which is the default of one Kafka producer, and what each may
/// at least.
const WINDOW_BYTES: usize = 32 << 20;
const LEAST_WINDOW_BYTES: usize = 512 << 10;

/// Producers that send to one shard as fast as they are acknowledged.
#[derive(Clone, Copy)]
pub struct Flood {
    pub producers: usize,
    pub record_bytes: usize,
    /// Each stops after this many records, which include the untimed ones, or after this time.
    pub records: u64,
    pub time: Duration,
}

impl Flood {
    /// One producer's, which consumers can check.
    pub fn of(records: u64) -> Self {
        Self { producers: 1, record_bytes: RECORD_BYTES, records, time: Duration::from_secs(3600) }
    }

    pub fn window_bytes(&self) -> usize {
        (WINDOW_BYTES / self.producers).max(LEAST_WINDOW_BYTES)
    }
}

pub struct Flooded {
    /// Those that were timed.
    pub records: u64,
    /// From when every producer had its first records acknowledged, until the last acknowledgement.
    pub time: Duration,
}

impl Flooded {
    pub fn per_second(&self) -> f64 {
        self.records as f64 / self.time.as_secs_f64()
    }
}

#[async_trait]
pub trait Workloads: Send + Sync {
    async fn flood(&self, stream: &str, flood: Flood) -> Result<Flooded>;
    /// Each consumer compares the stream's first `records`. The time counts from when all are open.
    async fn read(&self, stream: &str, consumers: u64, records: u64) -> Result<Duration>;
    /// The producers take turns to send on a schedule, which begins once they are connected. Each record is timed to its
    /// acknowledgement, or with `is_read` to its delivery.
    async fn paced(&self, stream: &str, producers: usize, pace: Pace, is_read: bool) -> Result<Timeline>;
}

#[async_trait]
impl<T: Connector> Workloads for T {
    async fn flood(&self, stream: &str, flood: Flood) -> Result<Flooded> {
        let mut producers = Vec::new();
        for _ in 0..flood.producers {
            producers.push(self.producer(stream, flood.record_bytes).await?);
        }
        let connecting = JoinSet::from_iter(producers.into_iter().map(|ends| send_untimed(ends, flood)));
        let producers = connecting.join_all().await.into_iter().collect::<Result<Vec<_>>>()?;
        let began = Instant::now();
        let running = JoinSet::from_iter(producers.into_iter().map(|ends| flood_one(ends, flood, began)));
        let records = running.join_all().await.into_iter().sum::<Result<u64>>()?;
        Ok(Flooded { records, time: began.elapsed() })
    }

    async fn read(&self, stream: &str, count: u64, records: u64) -> Result<Duration> {
        let mut consumers = Vec::new();
        for _ in 0..count {
            consumers.push(self.consumer(stream).await?);
        }
        let began = Instant::now();
        let mut reading = JoinSet::from_iter(consumers.into_iter().map(|mut consumer| async move {
            let mut numbers = 0..;
            let mut each = |record: &[u8]| load::check(record, 0, numbers.next().unwrap_or(0)).map(drop);
            consumer.receive(records, &mut each).await
        }));
        while reading.join_next().await.transpose()?.transpose()?.is_some() {}
        Ok(began.elapsed())
    }

    async fn paced(&self, stream: &str, count: usize, pace: Pace, is_read: bool) -> Result<Timeline> {
        let mut producers = Vec::new();
        for _ in 0..count {
            producers.push(self.producer(stream, RECORD_BYTES).await?);
        }
        let consumer = if is_read { Some(self.consumer(stream).await?) } else { None };
        let pace = Pace { begin: load::now() + 100_000_000, ..pace };
        let mut senders = Vec::new();
        let mut hearing = JoinSet::new();
        for (sender, mut acks) in producers {
            let (sent, mut unanswered) = mpsc::unbounded_channel::<Vec<u64>>();
            senders.push((sender, sent));
            hearing.spawn(async move {
                let mut timeline = Timeline::new(pace);
                while let Some(numbers) = unanswered.recv().await {
                    acks.next(numbers.len() as u64).await?;
                    numbers.into_iter().for_each(|number| timeline.record(pace.due(number), load::now()));
                }
                anyhow::Ok(timeline)
            });
        }
        let reading = consumer.map(|mut consumer| {
            tokio::spawn(async move {
                let mut timeline = Timeline::new(pace);
                let mut numbers = 0..;
                let mut each = |record: &[u8]| {
                    load::check(record, 0, numbers.next().unwrap_or(0))
                        .map(|due| timeline.record(due, load::now()))
                };
                consumer.receive(pace.records(), &mut each).await.map(|()| timeline)
            })
        });
        let mut records = Vec::new();
        pace.run(async |due| {
            for first in due.clone().take(count) {
                let (sender, sent) = &mut senders[first as usize % count];
                let numbers = Vec::from_iter((first..due.end).step_by(count));
                records.clear();
                numbers.iter().for_each(|number| load::put(&mut records, 0, *number, pace.due(*number)));
                sender.send(&records).await?;
                sent.send(numbers)?;
            }
            Ok(())
        })?;
        let _connections = Vec::from_iter(senders.into_iter().map(|(sender, _)| sender));
        let mut acknowledged = Timeline::new(pace);
        for timeline in hearing.join_all().await {
            acknowledged.add(&timeline?);
        }
        match reading {
            Some(reading) => reading.await?,
            None => Ok(acknowledged),
        }
    }
}

async fn send_untimed((mut sender, mut acks): Producer, flood: Flood) -> Result<Producer> {
    let mut records = Vec::new();
    (0..UNTIMED_RECORDS).for_each(|number| load::put_sized(&mut records, flood.record_bytes, (0, number), 0));
    sender.send(&records).await?;
    acks.next(UNTIMED_RECORDS).await?;
    Ok((sender, acks))
}

/// Returns how many records it has sent after the untimed ones. It leaves no more unacknowledged than have been
/// acknowledged, so that a slow server is not left with minutes of work.
async fn flood_one((mut sender, mut acks): Producer, flood: Flood, began: Instant) -> Result<u64> {
    let burst = BURST_BYTES / flood.record_bytes;
    let window = AtomicUsize::new(FIRST_WINDOW_RECORDS);
    let room = Arc::new(Semaphore::new(FIRST_WINDOW_RECORDS));
    let (bursts, mut unanswered) = mpsc::unbounded_channel();
    let sending = async {
        let bursts = bursts;
        let mut sent = UNTIMED_RECORDS;
        let mut records = Vec::new();
        while let count = (burst.min(window.load(Relaxed)) as u64).min(flood.records - sent)
            && let permits = room.clone().acquire_many_owned(count as u32).await?
            && count > 0
            && began.elapsed() < flood.time
        {
            records.clear();
            (sent..sent + count)
                .for_each(|number| load::put_sized(&mut records, flood.record_bytes, (0, number), 0));
            bursts.send(permits)?;
            sender.send(&records).await?;
            sent += count;
        }
        anyhow::Ok(sent - UNTIMED_RECORDS)
    };
    let hearing = async {
        while let Some(permits) = unanswered.recv().await {
            acks.next(permits.num_permits() as u64).await?;
            let more =
                permits.num_permits().min(flood.window_bytes() / flood.record_bytes - window.load(Relaxed));
            window.fetch_add(more, Relaxed);
            room.add_permits(more);
        }
        Ok(())
    };
    Ok(tokio::try_join!(sending, hearing)?.0)
}
