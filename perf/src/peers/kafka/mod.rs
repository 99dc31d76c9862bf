//! Apache Kafka, through its own client. A second broker, if there is one, gets every topic from MirrorMaker 2.

mod driver;
mod servers;

use super::{Contender, Copier, Flood, Flooded, Workloads};
use crate::{
    lab::Process,
    load::{Pace, Timeline},
};
use anyhow::{Context, Result};
use async_trait::async_trait;
use driver::Driver;
use rustix::process::{Pid, Signal, kill_process};
use servers::Broker;
use std::{
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

const POLL: Duration = Duration::from_millis(50);

struct Site {
    driver: Driver,
    source: Broker,
    mirror: Option<(Process, Broker)>,
}

pub struct Kafka {
    site: Arc<Site>,
    /// Its topics are synced before every acknowledgement, which is not Kafka's default.
    syncs: bool,
}

impl Kafka {
    /// Returns the same servers with syncs and without.
    pub async fn start(directory: &Path, is_mirrored: bool) -> Result<[Self; 2]> {
        let driver = Driver::start(directory).await?;
        let source = Broker::start(directory).await?;
        let mut mirror = None;
        if is_mirrored {
            let copy = Broker::start(directory).await?;
            mirror = Some((servers::start_mirror_maker(directory, &source, &copy)?, copy));
        }
        let site = Arc::new(Site { driver, source, mirror });
        Ok([true, false].map(|syncs| Self { site: site.clone(), syncs }))
    }

    pub fn address(&self) -> &str {
        &self.site.source.address
    }

    fn last(&self) -> &Broker {
        self.site.mirror.as_ref().map_or(&self.site.source, |(_, copy)| copy)
    }

    async fn ask(&self, command: &str, broker: &Broker, topic: &str, rest: String) -> Result<Vec<u64>> {
        self.site.driver.ask(format!("{command} {} {topic} {rest}", broker.address)).await
    }

    async fn end(&self, topic: &str, partition: u32) -> Result<u64> {
        Ok(self.ask("end", self.last(), topic, partition.to_string()).await?[0])
    }

    fn signal_mirror_maker(&self, signal: Signal) -> Result<()> {
        let (process, _) = self.site.mirror.as_ref().context("there is no MirrorMaker")?;
        Ok(kill_process(Pid::from_child(&process.0), signal)?)
    }
}

#[async_trait]
impl Contender for Kafka {
    fn name(&self) -> &'static str {
        match (self.site.mirror.is_some(), self.syncs) {
            (false, true) => "Kafka, synced",
            (false, false) => "Kafka",
            (true, true) => "MirrorMaker 2, synced",
            (true, false) => "MirrorMaker 2",
        }
    }

    fn pid(&self) -> u32 {
        self.last().server.process.0.id()
    }

    async fn create(&self, topic: &str) -> Result<()> {
        self.ask("create", &self.site.source, topic, self.syncs.to_string()).await?;
        self.ask("probe", &self.site.source, topic, String::new()).await?;
        while !self.end(topic, 1).await.is_ok_and(|end| end > 0) {
            tokio::time::sleep(POLL).await;
        }
        Ok(())
    }

    async fn delete(&self, topic: &str) -> Result<()> {
        for broker in [&self.site.source].into_iter().chain(self.site.mirror.as_ref().map(|(_, copy)| copy)) {
            self.ask("delete", broker, topic, String::new()).await?;
        }
        Ok(())
    }
}

#[async_trait]
impl Workloads for Kafka {
    async fn flood(&self, topic: &str, flood: Flood) -> Result<Flooded> {
        let Flood { producers, record_bytes, records, time } = flood;
        let rest =
            format!("{producers} {record_bytes} {} {records} {}", flood.window_bytes(), time.as_millis());
        let answer = self.ask("flood", &self.site.source, topic, rest).await?;
        Ok(Flooded { records: answer[0], time: Duration::from_nanos(answer[1]) })
    }

    async fn read(&self, topic: &str, consumers: u64, records: u64) -> Result<Duration> {
        Ok(Duration::from_nanos(
            self.ask("read", self.last(), topic, format!("{consumers} {records}")).await?[0],
        ))
    }

    async fn paced(&self, topic: &str, producers: usize, pace: Pace, is_read: bool) -> Result<Timeline> {
        let read_at = if is_read { &self.last().address } else { "" };
        let rest = format!("{producers} {} {} {read_at}", pace.per_second, pace.records());
        let times = self.ask("paced", &self.site.source, topic, rest).await?;
        let pace = Pace { begin: times[0], ..pace };
        let mut timeline = Timeline::new(pace);
        (0..).zip(&times[1..]).for_each(|(number, time)| timeline.record(pace.due(number), *time));
        Ok(timeline)
    }
}

#[async_trait]
impl Copier for Kafka {
    fn source_directory(&self) -> PathBuf {
        self.site.source.logs.clone()
    }

    /// MirrorMaker takes seconds to find a topic, which are not counted. So it finds the topic first, and is paused.
    async fn create_uncopied(&self, topic: &str) -> Result<()> {
        self.create(topic).await?;
        self.signal_mirror_maker(Signal::STOP)
    }

    async fn begin_copy(&self, _: &str) -> Result<()> {
        self.signal_mirror_maker(Signal::CONT)
    }

    async fn copied(&self, topic: &str) -> Result<u64> {
        self.end(topic, 0).await
    }
}
