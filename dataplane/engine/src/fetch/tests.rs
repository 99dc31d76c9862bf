use super::Fetcher;
use crate::{
    common::{ShardView, TICK},
    testing::{self, Harness, KEY, ROUTE},
};
use std::{ops::Range, time::Duration};
use tailcast_cache::LaneWriter;
use tailcast_copy::Shard;
use tailcast_proto::{
    Heartbeat, Offset,
    message::{Follow, Message, Refusal},
};
use tailcast_quic::{ChannelId, Closed};
use tempfile::TempDir;

const LEN: u64 = 10_000;
const VERSION: u64 = 5;

/// A shard of `LEN` bytes, as the shard component would show it.
struct Stored {
    directory: TempDir,
    shard: Shard,
    lane: LaneWriter,
    is_source: bool,
    gap: Option<&'static str>,
}

impl Stored {
    fn view(&self) -> ShardView<'_> {
        ShardView {
            shard: &self.shard,
            cache: self.lane.reader(),
            is_source: self.is_source,
            is_fresh: self.is_source,
            heartbeat: Heartbeat {
                version: VERSION,
                source: None,
                start: Offset(0),
                durable_len: Offset(LEN),
            },
            gap: self.gap,
        }
    }
}

struct Fixture {
    harness: Harness,
    fetcher: Fetcher,
    stored: Stored,
}

fn content(range: Range<u64>) -> Vec<u8> {
    range.map(|at| (at % 251) as u8).collect()
}

impl Fixture {
    fn new(is_source: bool) -> Self {
        let harness = Harness::new(1);
        let directory = tempfile::tempdir().unwrap();
        let (_, mut lane) = testing::cache();
        let shard = testing::stored_shard(directory.path(), &content(0..LEN), &mut lane, harness.now);
        let mut fetcher = Fetcher::new(ROUTE.remote, u64::MAX, harness.now);
        fetcher.add_shard(KEY, harness.now);
        Self { harness, fetcher, stored: Stored { directory, shard, lane, is_source, gap: None } }
    }

    fn read(&mut self, range: Range<u64>, is_copy: bool) -> ChannelId {
        let channel = self.harness.channels.accept();
        let range = Offset(range.start)..Offset(range.end);
        _ = self.fetcher.begin_range(channel, self.stored.view(), range, is_copy, &mut self.harness.cx());
        channel
    }

    fn follow(&mut self, version: u64, is_fed: bool) -> ChannelId {
        let channel = self.harness.channels.accept();
        let follow =
            Follow { key: KEY, from: Offset(0), jump_after: u64::MAX, version, is_fed, has_epochs: false };
        _ = self.fetcher.begin_feed(channel, self.stored.view(), &follow, &mut self.harness.cx());
        channel
    }

    /// Runs the readers and their reads of the disk until all of them wait.
    fn run(&mut self) {
        let cx = &mut self.harness.cx();
        while self.fetcher.run(|_| Some(self.stored.view()), cx) {
            while let Some((block, job)) = self.fetcher.poll_disk_read(cx) {
                self.fetcher.handle_block(block, testing::run_job(job), Some(&self.stored.shard), cx);
            }
        }
    }

    fn data(&mut self, channel: ChannelId) -> Vec<u8> {
        let sent = self.harness.channels.take_sent(channel).into_iter();
        sent.flat_map(
            |message| if let Message::Data { bytes, .. } = message { bytes.to_vec() } else { Vec::new() },
        )
        .collect()
    }

    fn empty_cache(&mut self) {
        self.stored.lane.expire(self.harness.now + Duration::from_secs(3600));
    }

    fn tick(&mut self) {
        self.harness.pass(TICK);
        self.fetcher.tick([self.stored.view()].into_iter(), TICK, &mut self.harness.cx());
    }
}

#[test]
fn a_range_comes_from_the_cache_once_flow_control_allows() {
    let mut fixture = Fixture::new(true);
    let channel = fixture.read(100..9000, false);
    fixture.harness.channels.get(channel).is_blocked = true;
    fixture.run();
    assert!(fixture.data(channel).is_empty());
    fixture.harness.channels.get(channel).is_blocked = false;
    fixture.fetcher.handle_ready(channel, &mut fixture.harness.cx());
    fixture.run();
    assert_eq!(fixture.data(channel), content(100..9000));
    assert_eq!(fixture.harness.counters.disk_reads, 0);
}

#[test]
fn readers_that_miss_the_cache_share_one_read_of_the_disk() {
    let mut fixture = Fixture::new(true);
    fixture.empty_cache();
    let together = [fixture.read(0..LEN, false), fixture.read(0..LEN, false)];
    fixture.run();
    let later = fixture.read(0..LEN, false);
    fixture.run();
    for channel in together.into_iter().chain([later]) {
        assert_eq!(fixture.data(channel), content(0..LEN));
    }
    assert_eq!((fixture.harness.counters.disk_reads, fixture.harness.counters.disk_reads_shared), (1, 2));
}

#[test]
fn a_file_that_cannot_be_read_is_named_with_the_remedy() {
    let mut fixture = Fixture::new(true);
    fixture.empty_cache();
    std::fs::remove_dir_all(fixture.stored.directory.path()).unwrap();
    let channel = fixture.read(0..LEN, false);
    fixture.run();
    // Another node may write a copy's files, so one that is missing may yet appear.
    let text = fixture.harness.refusal(channel, Refusal::Unavailable);
    assert!(text.contains(".log") && text.contains("tailcast repair"), "{text}");
}

#[test]
fn overload_sheds_consumers_until_one_leaves_and_never_a_child_cluster() {
    let mut fixture = Fixture::new(true);
    let channels: Vec<ChannelId> = (0..257).map(|_| fixture.read(0..LEN, false)).collect();
    fixture.harness.refusal(channels[256], Refusal::Busy);
    fixture.read(0..LEN, true);
    fixture.harness.channels.get(channels[0]).incoming.push_back(Err(Closed::Finished));
    fixture.fetcher.handle_ready(channels[0], &mut fixture.harness.cx());
    fixture.read(0..LEN, false);
    assert_eq!((fixture.harness.counters.range_reads, fixture.harness.counters.range_reads_shed), (258, 1));
}

#[test]
fn a_read_past_the_end_is_refused_by_a_source_and_waits_in_a_copy_until_that_meets_a_gap() {
    let mut source = Fixture::new(true);
    let channel = source.read(0..LEN + 1, false);
    assert!(source.harness.refusal(channel, Refusal::Failed).contains("only 10000 bytes"));

    let mut copy = Fixture::new(false);
    let channel = copy.read(LEN..LEN + 1, false);
    copy.run();
    copy.tick();
    assert!(matches!(copy.harness.channels.take_sent(channel)[..], [Message::Mark(_)]));
    copy.stored.gap = Some("records were dropped");
    copy.fetcher.wake(KEY, Duration::ZERO, copy.harness.now);
    copy.run();
    assert_eq!(copy.harness.refusal(channel, Refusal::Failed), "records were dropped");
}

#[test]
fn a_stale_copy_takes_only_a_child_that_has_no_feed_and_no_newer_tree() {
    let mut fixture = Fixture::new(false);
    for (version, is_fed) in [(VERSION + 1, false), (VERSION, true)] {
        let channel = fixture.follow(version, is_fed);
        fixture.harness.refusal(channel, Refusal::Unavailable);
    }
    let channel = fixture.follow(VERSION, false);
    assert!(fixture.fetcher.is_copying_before(KEY, Offset(1)));
    fixture.run();
    assert_eq!(fixture.data(channel), content(0..LEN));
    assert!(!fixture.fetcher.is_copying_before(KEY, Offset(LEN)));
}

#[test]
fn a_source_sends_a_heartbeat_each_tick_and_a_silent_copy_each_second_tick() {
    for (is_source, heartbeats) in [(true, 4), (false, 2)] {
        let mut fixture = Fixture::new(is_source);
        let channel = fixture.follow(VERSION, false);
        (0..4).for_each(|_| fixture.tick());
        fixture.harness.channels.get(channel).incoming.push_back(Err(Closed::Finished));
        fixture.fetcher.handle_ready(channel, &mut fixture.harness.cx());
        (0..4).for_each(|_| fixture.tick());
        assert_eq!(fixture.harness.channels.get(channel).sent_signals.len(), heartbeats);
    }
}
