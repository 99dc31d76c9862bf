//! Readers that read one cached stream over and over by software RMA. Each has a runtime and so a socket of its own, as
//! if it were another host.

use crate::lab::{self, RECORD_BYTES};
use anyhow::{Result, anyhow};
use std::{
    sync::Arc,
    time::{Duration, Instant},
};
use tailcast_api::AdminClient;
use tailcast_client::{ConsumerOptions, ReadStats, Via, internal};

const STREAM: &str = "reread";
const RECORDS: usize = 16_000;

pub struct Stream {
    admin: AdminClient,
    records: Arc<[Vec<u8>]>,
}

pub struct Outcome {
    pub gbps: f64,
    pub busy_answers: f64,
    pub range_reads: f64,
}

impl Stream {
    pub async fn create(admin: AdminClient) -> Result<Self> {
        let records = lab::records(RECORDS, RECORD_BYTES);
        lab::create_by(&admin, STREAM, None, Some(2 * RECORDS * RECORD_BYTES)).await?;
        lab::send(&internal::client(&admin).producer(STREAM).await?, &records).await?;
        Ok(Self { admin, records })
    }

    /// Returns the bytes that it has compared, and the figures of each pass.
    async fn read(&self, until: Instant) -> Result<(usize, Vec<ReadStats>)> {
        let (client, mut bytes, mut passes) = (internal::client(&self.admin), 0, Vec::new());
        while Instant::now() < until {
            let mut consumer = client.consumer(STREAM, ConsumerOptions::new().via(Via::Network)).await?;
            for start in (0..RECORDS).step_by(100) {
                let verifying = lab::verify(&mut consumer, &self.records, start..start + 100);
                let Ok(verified) = tokio::time::timeout_at(until.into(), verifying).await else { break };
                bytes += verified.map(|()| 100 * RECORD_BYTES)?;
            }
            passes.push(consumer.stats());
        }
        Ok((bytes, passes))
    }

    pub fn round(&self, readers: usize, length: Duration) -> Result<Outcome> {
        let until = Instant::now() + length;
        let reader =
            || tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(self.read(until));
        let results = std::thread::scope(|scope| {
            let threads: Vec<_> = (0..readers).map(|_| scope.spawn(reader)).collect();
            threads
                .into_iter()
                .map(|thread| thread.join().map_err(|_| anyhow!("a reader has panicked"))?)
                .collect::<Result<Vec<_>>>()
        })?;
        let total = |count: fn(&ReadStats) -> u64| {
            results.iter().flat_map(|(_, passes)| passes).map(count).sum::<u64>() as f64
        };
        let bits = results.iter().map(|(bytes, _)| 8 * bytes).sum::<usize>() as f64;
        Ok(Outcome {
            gbps: bits / length.as_secs_f64() / 1e9,
            busy_answers: total(|stats| stats.busy_answers),
            range_reads: total(|stats| stats.durable_reads),
        })
    }
}
