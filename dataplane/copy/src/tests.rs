use crate::*;
use bytes::BytesMut;
use std::{
    collections::BTreeMap,
    fs,
    task::Waker,
    time::{Duration, Instant},
};
use tailcast_cache::LaneWriter;
use tailcast_proto::{
    FileName, Mark, Offset, ShardId, ShardKey, StreamId, Time,
    message::{Follow, Message},
    placement::{Duty, Member, Placement, Replicas, Role},
};
use tailcast_store::{Disk, Done, Job, Origin, recover};

const KEY: ShardKey = ShardKey { stream: StreamId(1), shard: ShardId(0) };
const FILE_BYTES: usize = 700_001;
/// Several times what the cache holds.
const TOTAL: usize = 8 * FILE_BYTES;

struct Cluster {
    directory: tempfile::TempDir,
    shard: Shard,
    lane: LaneWriter,
    disk: Disk<()>,
}

impl Cluster {
    fn empty() -> Self {
        let directory = tempfile::tempdir().unwrap();
        let found = recover(directory.path(), KEY, Origin::Copy, Offset::MAX, 0).unwrap();
        let mut lane = LaneWriter::private(KEY.stream, 1, Duration::MAX).unwrap();
        let shard = Shard::new(KEY, found.log, found.latest, &found.tail, &mut lane, Instant::now());
        Self { directory, shard, lane, disk: Disk::new(Default::default(), Waker::noop().clone()) }
    }

    fn filled() -> Self {
        let mut cluster = Self::empty();
        for file in 0..TOTAL / FILE_BYTES {
            let start = Mark { offset: cluster.shard.log.end(), ..Mark::default() };
            cluster.shard.log.announce(FileName { start, created: Time(file as u64) });
            let job = cluster
                .shard
                .log
                .append(Vec::from_iter((0..FILE_BYTES).map(|at| (at % 251 + file) as u8)).into());
            let done = cluster.run(job);
            let bytes = cluster.shard.log.appended(done).unwrap();
            cluster.shard.chunker.write(&mut cluster.lane, start.offset, &bytes, Instant::now());
        }
        cluster
    }

    fn run(&mut self, job: Job) -> Done {
        self.disk.push((), job);
        self.disk.submit();
        std::iter::repeat_with(|| self.disk.pop())
            .inspect(|_| std::thread::yield_now())
            .flatten()
            .next()
            .unwrap()
            .1
    }

    /// Every message that `reader` sends before it has to wait.
    fn serve(&mut self, mut reader: Reader) -> Vec<Message> {
        let mut wire = BytesMut::new();
        loop {
            match reader.step(&self.shard, self.lane.reader(), |bytes| wire.extend(bytes)) {
                Step::Sent(_) => {}
                Step::Read(start, job) => {
                    let bytes = self.run(job).into_read().unwrap();
                    reader.send(&self.shard, start, &bytes.into(), |bytes| wire.extend(bytes));
                }
                _ => return std::iter::from_fn(|| Message::take(&mut wire).unwrap()).collect(),
            }
        }
    }

    fn files(&self) -> BTreeMap<std::ffi::OsString, Vec<u8>> {
        let entries = fs::read_dir(self.directory.path()).unwrap().map(Result::unwrap);
        let logs = entries.filter(|entry| entry.path().extension().is_some_and(|it| it == "log"));
        logs.map(|entry| (entry.file_name(), fs::read(entry.path()).unwrap())).collect()
    }
}

struct Hop {
    up: Cluster,
    down: Cluster,
    writer: Writer,
    now: Instant,
    link_bytes: usize,
}

impl Hop {
    fn new() -> Self {
        let down = Cluster::empty();
        let now = Instant::now();
        Self {
            up: Cluster::filled(),
            writer: Writer::new(&down.shard, down.lane.reader(), true, now),
            down,
            now,
            link_bytes: 0,
        }
    }

    fn follow(&mut self, jump_after: u64) {
        let follow = Follow {
            key: KEY,
            from: self.down.shard.end(),
            jump_after,
            version: 1,
            is_fed: false,
            has_epochs: false,
        };
        self.deliver(Operation::Cache, Reader::following(&follow));
    }

    fn deliver(&mut self, operation: Operation, reader: Reader) {
        for message in self.up.serve(reader) {
            while !self.writer.wants(operation, &self.down.shard, self.now) {
                assert!(self.step(), "a paused operation has a disk to wait for");
            }
            self.link_bytes +=
                self.writer.receive(message, &mut self.down.shard, &mut self.down.lane, self.now).unwrap();
        }
    }

    /// The last bytes wait a moment for more.
    fn finish(&mut self) {
        while self.step() {}
        self.now += Duration::from_secs(1);
        while self.step() {}
    }

    fn step(&mut self) -> bool {
        match self.writer.poll(&mut self.down.shard, self.down.lane.reader(), self.now) {
            Some(Action::Append(job)) => {
                let done = self.down.run(job);
                let _ = self.writer.appended(&mut self.down.shard, done, self.now);
            }
            Some(Action::Fetch) => {
                let range = self.writer.fetch(&self.down.shard, self.down.lane.reader(), None, 1 << 20);
                self.deliver(Operation::Durable, Reader::range(range.start, range.end));
            }
            None => return false,
        }
        true
    }
}

#[test]
fn a_backlog_larger_than_the_cache_crosses_the_link_once() {
    let mut hop = Hop::new();
    hop.follow(u64::MAX);
    hop.finish();
    assert_eq!(hop.link_bytes, TOTAL);
    assert!(hop.down.files() == hop.up.files());
}

#[test]
fn the_cache_operation_outruns_a_failed_disk_which_then_fetches_only_what_the_cache_lost() {
    let mut hop = Hop::new();
    fs::remove_dir_all(hop.down.directory.path()).unwrap();
    fs::write(hop.down.directory.path(), "not a directory").unwrap();
    hop.follow(u64::MAX);
    assert_eq!((hop.down.shard.end(), hop.down.shard.log.end()), (Offset(TOTAL as u64), Offset(0)));

    let is_cached = |chunk: &u64| hop.down.lane.reader().chunk_prefix(KEY.shard, *chunk, &mut []) > 0;
    let cached = TOTAL - (0..TOTAL as u64 / 4096).find(is_cached).unwrap() as usize * 4096;
    assert!(cached < TOTAL / 2);
    fs::remove_file(hop.down.directory.path()).unwrap();
    fs::create_dir(hop.down.directory.path()).unwrap();
    hop.now += Duration::from_secs(1);
    hop.finish();
    assert!((hop.link_bytes - TOTAL).abs_diff(TOTAL - cached) < 4096, "{}", hop.link_bytes);
    assert!(hop.down.files() == hop.up.files());
}

#[test]
fn a_late_writer_begins_at_the_tail_and_so_does_its_child_while_the_history_is_fetched() {
    let mut hop = Hop::new();
    hop.up.shard.latest.offset = Offset(TOTAL as u64 - 5000);
    hop.follow(64 << 10);
    assert_eq!((hop.down.shard.end(), hop.down.shard.latest), (hop.up.shard.end(), hop.up.shard.latest));
    assert!(hop.link_bytes < 10_000 && hop.down.shard.history_bytes() == TOTAL - hop.link_bytes);

    let child = Follow {
        key: KEY,
        from: Offset(0),
        jump_after: u64::MAX,
        version: 1,
        is_fed: false,
        has_epochs: false,
    };
    assert!(hop.down.serve(Reader::following(&child)).contains(&Message::Jump(hop.down.shard.floor)));

    while hop.step() {}
    assert!(hop.down.files() != hop.up.files(), "the last few bytes wait for more");
    hop.finish();
    assert_eq!(hop.link_bytes, TOTAL);
    assert!(hop.down.files() == hop.up.files());
}

#[test]
fn bytes_after_a_gap_or_outside_any_file_are_refused() {
    let Hop { mut down, mut writer, now, .. } = Hop::new();
    for offset in [Offset(0), Offset(1)] {
        let message = Message::Data { offset, bytes: vec![1].into() };
        assert!(writer.receive(message, &mut down.shard, &mut down.lane, now).is_err());
    }
}

#[test]
fn the_length_is_published_only_over_chunks_that_a_quorum_has_stored() {
    let member = |id| Member {
        id,
        instance: id,
        duty: Duty::Active,
        roles: vec![Role::DataCache, Role::MetadataCache],
    };
    let placement =
        Placement { members: (0..3).map(member).collect(), replicas: Replicas { data: 3, metadata: 3 } };
    let Cluster { shard, lane, .. } = Cluster::filled();
    let start = Offset(TOTAL as u64 - 600_000);
    let mut replicator = Replicator::new(KEY, placement.into(), None, start);
    let mut send = |member| match replicator.next_chunks(member, &shard, lane.reader()) {
        Some(Message::Chunks { upto, chunks }) if chunks.iter().all(|chunk| chunk.is_ok()) => upto,
        other => panic!("{other:?}"),
    };
    let first = send(0);
    let last = send(0);
    assert_eq!((send(1), send(2), last), (first, first, shard.end()));

    replicator.stored(0, last);
    assert_eq!(replicator.head(&shard, 0).cache_len, start);
    replicator.stored(1, last);
    assert_eq!(replicator.head(&shard, 0).cache_len, first, "a replica cannot confirm more than it was sent");
    replicator.rewind(2);
    while let Some(Message::Chunks { upto, .. }) = replicator.next_chunks(2, &shard, lane.reader()) {
        replicator.stored(2, upto);
    }
    assert_eq!(replicator.head(&shard, 0).cache_len, last);
}
