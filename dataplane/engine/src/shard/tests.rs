use super::*;
use crate::{
    common::{Ownership, Policy, ShardReport, TICK, Task, Upstream},
    testing::{self, Harness, KEY, POLICY, remote},
};
use std::{sync::mpsc, time::Duration};
use tailcast_cache::LaneWriter;
use tailcast_proto::{
    EpochId, FileName, Head, Heartbeat, Mark, Offset, OwnerEpoch, ProducerId, Sequence, Time,
    frame::Body,
    lease::{Claim, Claimant, Lease},
    message::{self, Message, Refusal, Run},
};
use tailcast_quic::{ChannelId, Closed};
use tailcast_store::{Job, Origin, Retention, Rollover, files_of, remove_before};
use tempfile::TempDir;

const SOURCE: Task = Task::Source(EpochId(1));
const FIRST_FILE: FileName = file(0, 0);

const fn file(offset: u64, sequence: u64) -> FileName {
    FileName { start: Mark { offset: Offset(offset), sequence: Sequence(sequence) }, created: Time(1) }
}

/// Plays the reactor for one shard. Appends wait in `appends` until the test syncs them.
struct Fixture {
    harness: Harness,
    shards: Shards,
    lane: LaneWriter,
    directory: TempDir,
    appends: Vec<(Append, Job)>,
    lease_steps: Vec<LeaseStep>,
    published: Head,
}

impl Fixture {
    fn new(nodes: usize, task: Task, policy: Policy) -> Self {
        let harness = Harness::new(nodes);
        let (_, lane) = testing::cache();
        let mut shards = Shards::new(1 << 20, harness.now);
        shards.attach(lane.reader().clone(), 0, policy);
        let mut fixture = Self {
            harness,
            shards,
            lane,
            directory: tempfile::tempdir().unwrap(),
            appends: Vec::new(),
            lease_steps: Vec::new(),
            published: Head::default(),
        };
        fixture.own(task);
        fixture
    }

    fn own(&mut self, task: Task) {
        let origin = if matches!(task, Task::Source(_)) { Origin::Source } else { Origin::Copy };
        let recovered = testing::recovered(self.directory.path(), origin);
        let ownership =
            Ownership { key: KEY, recovered, published: Offset(0), task, owner_epoch: OwnerEpoch::begin() };
        self.shards.own(ownership, &mut self.lane, &self.harness.cx());
        self.turn();
    }

    fn turn(&mut self) {
        let cx = &mut self.harness.cx();
        self.shards.handle_timers(cx.now);
        for key in self.shards.take_due() {
            self.lease_steps.extend(self.shards.receive_from_replicas(key, cx));
            self.shards.receive_from_upstream(key, &mut self.lane, cx);
            if let WriteStep::Append(append, job) = self.shards.write(key, cx) {
                self.appends.push((append, job));
            }
            self.published = self.shards.replicate(key, cx).unwrap_or(self.published);
        }
        self.shards.fetch_history(cx);
    }

    fn sync(&mut self) {
        for (append, job) in std::mem::take(&mut self.appends) {
            self.shards.handle_appended(
                append,
                testing::run_job(job),
                Some(&mut self.lane),
                &mut self.harness.cx(),
            );
        }
        self.turn();
    }

    fn tick(&mut self, after: Duration, is_copying: bool) {
        self.harness.pass(after);
        for (_, head) in self.shards.tick(&[KEY], |_, _| is_copying, &mut self.harness.cx()) {
            self.published = head;
        }
        self.turn();
    }

    /// Delivers messages on a channel that the shard opened.
    fn deliver(&mut self, channel: ChannelId, messages: impl IntoIterator<Item = Message>) {
        messages.into_iter().for_each(|message| self.harness.channels.deliver(channel, message));
        self.shards.mark_due(KEY);
        self.turn();
    }

    /// Sends record number `first` of one producer, on a new channel.
    fn produce(&mut self, first: u64) -> ChannelId {
        let mut records = Vec::new();
        Body::value(b"hello").put(&mut records);
        let channel = self.harness.channels.accept();
        let append = message::Append { first, acked: 0, records: records.into() };
        self.harness.channels.deliver(channel, Message::Append(append));
        self.shards.add_producer(channel, KEY, ProducerId(1), &mut self.harness.cx());
        self.turn();
        channel
    }

    /// Names an upstream, and returns the request for a feed that the shard then opens.
    fn set_upstream(&mut self, number: u16) -> Option<ChannelId> {
        let upstream =
            Upstream { remote: Some(remote(number)), version: number.into(), is_joining: false, alias: None };
        self.shards.set_upstreams(KEY.stream, &[upstream], &mut self.harness.cx());
        self.turn();
        let channel = self.harness.channels.next_opened()?;
        assert!(matches!(self.harness.channels.take_sent(channel)[..], [Message::Follow(_)]));
        Some(channel)
    }

    /// Has a feed bring the first 100 bytes.
    fn feed(&mut self) -> ChannelId {
        let feed = self.set_upstream(1).unwrap();
        self.deliver(feed, [following(100), Message::File(FIRST_FILE), data(0, 100)]);
        feed
    }

    /// Returns whether the heartbeat has made the shard due.
    fn hear(&mut self, feed: ChannelId, source_end: u64) -> bool {
        let Message::Following(heartbeat) = following(source_end) else { unreachable!() };
        let mut signal = Vec::new();
        heartbeat.put(&mut signal);
        self.harness.channels.get(feed).incoming_signal = Some(signal.into());
        self.shards.receive_heartbeat(KEY, &mut self.harness.cx());
        let is_due = !self.shards.take_due().is_empty();
        if is_due {
            self.shards.receive_from_replicas(KEY, &mut self.harness.cx());
            self.deliver(feed, []);
        }
        is_due
    }

    fn report(&self) -> ShardReport {
        self.shards.reports(None, self.harness.now).remove(0)
    }

    fn remove_files(&mut self) {
        let removal = self.shards.poll_removal().expect("files wait to be removed");
        self.shards.handle_removed(&removal, remove_before(&removal.directory, removal.before));
        self.turn();
    }

    fn files(&self) -> usize {
        files_of(self.directory.path()).unwrap().len()
    }
}

fn following(end: u64) -> Message {
    let source = Some((Offset(end), Duration::ZERO));
    Message::Following(Heartbeat { version: u64::MAX, source, start: Offset(0), durable_len: Offset(end) })
}

fn data(offset: u64, len: usize) -> Message {
    Message::Data { offset: Offset(offset), bytes: vec![7; len].into() }
}

fn ack(sequence: u64) -> Message {
    Message::Ack(vec![Run { sequence: Sequence(sequence), count: 1 }])
}

#[test]
fn a_source_acknowledges_and_publishes_a_record_only_once_it_is_synced() {
    let mut fixture = Fixture::new(1, SOURCE, POLICY);
    let channel = fixture.produce(0);
    assert!(fixture.shards.is_appending() && fixture.harness.channels.take_sent(channel).is_empty());
    assert_eq!(fixture.published.end(), Offset(0));
    fixture.sync();
    assert_eq!(fixture.harness.channels.take_sent(channel), [ack(0)]);
    assert_eq!(fixture.published.latest, Mark { offset: fixture.published.cache_len, sequence: Sequence(1) });
}

#[test]
fn a_retry_gets_its_first_sequence_and_a_record_after_a_hole_is_refused() {
    let mut fixture = Fixture::new(1, SOURCE, POLICY);
    fixture.produce(0);
    fixture.sync();
    let retry = fixture.produce(0);
    assert_eq!(fixture.harness.channels.take_sent(retry), [ack(0)]);
    let hole = fixture.produce(2);
    assert!(fixture.harness.refusal(hole, Refusal::Failed).contains("lacks earlier records"));
    assert!(fixture.appends.is_empty());
}

#[test]
fn an_append_of_an_earlier_owner_epoch_is_not_taken_for_the_next_owners() {
    let mut fixture = Fixture::new(1, SOURCE, POLICY);
    let channel = fixture.produce(0);
    fixture.shards.release(KEY, &mut fixture.harness.cx());
    fixture.own(SOURCE);
    fixture.sync();
    assert!(!fixture.shards.is_appending() && fixture.harness.channels.take_sent(channel).is_empty());
    assert_eq!((fixture.published.end(), fixture.harness.counters.commits), (Offset(0), 0));
}

#[test]
fn a_detach_is_answered_only_after_the_streams_last_append() {
    let mut fixture = Fixture::new(1, SOURCE, POLICY);
    fixture.produce(0);
    let (reply, replies) = mpsc::channel();
    fixture.shards.detach(KEY.stream, Box::new(move |()| reply.send(()).unwrap()));
    assert!(replies.try_recv().is_err());
    fixture.sync();
    assert!(replies.try_recv().is_ok());
}

#[test]
fn a_head_waits_for_a_quorum_of_replicas_but_not_for_ever() {
    for replica_answers in [true, false] {
        let mut fixture = Fixture::new(3, SOURCE, POLICY);
        fixture.produce(0);
        fixture.sync();
        let end = fixture.report().head.durable_len;
        assert!(end > Offset(0) && fixture.published.cache_len == Offset(0));
        if replica_answers {
            let replica = fixture.harness.channels.next_opened().unwrap();
            fixture.deliver(replica, [Message::Stored(end)]);
        } else {
            let start = fixture.harness.now;
            while fixture.published.cache_len < end
                && fixture.harness.now < start + Duration::from_millis(100)
            {
                fixture.harness.now += Duration::from_millis(10);
                fixture.turn();
            }
        }
        assert_eq!(fixture.published.cache_len, end);
    }
}

#[test]
fn retention_gives_a_child_cluster_longer_than_a_consumer() {
    for (is_copying, seconds) in [(false, 1), (true, 10)] {
        let policy = Policy { retention: Retention { bytes: Some(1), ..POLICY.retention }, ..POLICY };
        let policy = Policy { rollover: Rollover { bytes: 1, ..POLICY.rollover }, ..policy };
        let mut fixture = Fixture::new(1, SOURCE, policy);
        for number in 0..3 {
            fixture.produce(number);
            fixture.sync();
        }
        fixture.tick(TICK, is_copying);
        fixture.tick(Duration::from_secs(seconds) - TICK, is_copying);
        assert!(fixture.shards.poll_removal().is_none());
        fixture.tick(TICK, is_copying);
        fixture.remove_files();
        assert_eq!((fixture.files(), fixture.report().head.start.sequence), (1, Sequence(2)));
    }
}

#[test]
fn a_copy_publishes_bytes_before_it_has_synced_them_and_takes_no_producer() {
    let mut fixture = Fixture::new(1, Task::Copy(None), POLICY);
    fixture.feed();
    assert_eq!((fixture.published.cache_len, fixture.published.durable_len), (Offset(100), Offset(0)));
    fixture.sync();
    let report = fixture.report();
    assert_eq!(
        (report.head.durable_len, report.staleness, report.problem),
        (Offset(100), Some(Duration::ZERO), None)
    );
    let producer = fixture.produce(0);
    assert!(fixture.harness.refusal(producer, Refusal::Unavailable).contains("holds a copy"));
}

#[test]
fn an_idle_copy_stays_current_with_few_turns_and_falls_behind_when_its_source_grows() {
    let mut fixture = Fixture::new(1, Task::Copy(None), POLICY);
    let feed = fixture.feed();
    fixture.sync();
    let second = |fixture: &mut Fixture, source_end| {
        let is_due = fixture.hear(feed, source_end);
        fixture.tick(Duration::from_secs(1), false);
        is_due
    };
    (0..30).for_each(|_| _ = second(&mut fixture, 100));
    assert!((0..60).filter(|_| second(&mut fixture, 100)).count() <= 3);
    assert_eq!(fixture.report().staleness, Some(Duration::from_secs(1)));
    assert_eq!(fixture.published.heartbeat, fixture.harness.time.0 / 1_000_000_000);
    assert!((0..5).all(|_| second(&mut fixture, 200)));
    assert_eq!((fixture.report().staleness, fixture.report().lag_bytes), (Some(Duration::from_secs(6)), 100));
}

#[test]
fn a_copy_keeps_its_old_feed_until_the_new_upstream_agrees() {
    let mut fixture = Fixture::new(1, Task::Copy(None), POLICY);
    let old = fixture.feed();
    let refused = fixture.set_upstream(2).unwrap();
    fixture.deliver(refused, [Message::Refused { why: Refusal::Unavailable, text: "not yet".into() }]);
    assert!(!fixture.harness.channels.get(old).is_closed && fixture.report().problem.is_none());
    fixture.tick(TICK, false);
    let new = fixture.harness.channels.next_opened().unwrap();
    assert_eq!(fixture.harness.channels.get(new).remote, Some(remote(2)));
    fixture.deliver(new, [following(100)]);
    assert!(fixture.harness.channels.get(old).is_closed);

    fixture.harness.channels.get(new).incoming.push_back(Err(Closed::Lost("timed out".into())));
    fixture.deliver(new, []);
    assert!(fixture.report().problem.unwrap().contains("is down: timed out"));
}

#[test]
fn a_copy_that_jumps_to_the_live_tail_fetches_the_history_between() {
    let mut fixture = Fixture::new(1, Task::Copy(None), POLICY);
    let feed = fixture.set_upstream(1).unwrap();
    fixture.deliver(
        feed,
        [following(8200), Message::File(FIRST_FILE), Message::Jump(Offset(8192)), data(8192, 8)],
    );
    assert_eq!(fixture.report().history_bytes, 8192);
    let fetch = fixture.harness.channels.next_opened().unwrap();
    let request = Message::Read { key: KEY, from: Offset(0), to: Offset(8192), is_copy: true };
    assert_eq!(fixture.harness.channels.take_sent(fetch), [request]);
    fixture.deliver(fetch, [data(0, 8192)]);
    fixture.sync();
    assert!(fixture.harness.channels.get(fetch).is_closed);
    assert_eq!(fixture.report().history_bytes, 0);
}

#[test]
fn a_copy_stops_at_a_gap_until_its_stream_says_to_skip() {
    let mut fixture = Fixture::new(1, Task::Copy(None), POLICY);
    let feed = fixture.feed();
    fixture.sync();
    let gone = Message::Gone(file(500, 9));
    fixture.deliver(feed, [gone.clone()]);
    assert!(fixture.report().problem.unwrap().starts_with("records 0 to 8 were dropped upstream"));
    assert!(fixture.shards.poll_removal().is_none());

    fixture.shards.set_policy(KEY.stream, Policy { skips_gaps: true, ..POLICY });
    fixture.tick(TICK, false);
    let request = fixture.harness.channels.next_opened().unwrap();
    fixture.deliver(request, [gone]);
    fixture.remove_files();
    assert_eq!((fixture.files(), fixture.report().head.start), (0, file(500, 9).start));
}

#[test]
fn a_scheduled_copy_waits_for_its_lease_and_gives_way_to_a_successor() {
    let [me, successor] = [1, 2].map(|epoch| Claimant { epoch, writer: epoch, nonce: 0 });
    let mut fixture = Fixture::new(1, Task::Copy(Some(me)), POLICY);
    assert_eq!(fixture.set_upstream(1), None);
    let held = Lease::default().after(Claim::Acquire, me);
    fixture.shards.handle_lease(KEY, held, &fixture.harness.cx());
    fixture.turn();
    assert!(fixture.harness.channels.next_opened().is_some());
    fixture.shards.handle_lease(KEY, held.after(Claim::Acquire, successor), &fixture.harness.cx());
    fixture.turn();
    assert_eq!(fixture.lease_steps, [LeaseStep::Claim(Claim::Acquire, me), LeaseStep::Lost]);
    assert_eq!(fixture.shards.release(KEY, &mut fixture.harness.cx()), Some(me));
}

#[test]
fn a_tail_relay_serves_bytes_and_writes_no_file_and_no_head() {
    let mut fixture = Fixture::new(2, Task::TailRelay, POLICY);
    fixture.feed();
    let view = fixture.shards.view(KEY, fixture.harness.now).unwrap();
    assert_eq!((view.shard.end(), view.shard.log.end(), view.is_fresh), (Offset(100), Offset(100), true));
    assert!(fixture.appends.is_empty() && fixture.harness.channels.next_opened().is_none());
    assert_eq!((fixture.shards.head(KEY), fixture.published), (None, Head::default()));
    let producer = fixture.produce(0);
    fixture.harness.refusal(producer, Refusal::Unavailable);
}
