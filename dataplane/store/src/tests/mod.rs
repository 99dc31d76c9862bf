mod attributes;
mod commits;
mod hangs;
mod kafka_producers;

use crate::*;
use std::{fs, path::PathBuf, task::Waker, time::Duration};
use tailcast_proto::{
    EpochId, Offset, ProducerId, Sequence, ShardId, ShardKey, StreamId, Time,
    frame::{Body, HEADER_BYTES},
    message::{Append, Target},
};

const KEY: ShardKey = ShardKey { stream: StreamId(1), shard: ShardId(0) };
const HOUR: Duration = Duration::from_secs(3600);

struct Shard {
    directory: tempfile::TempDir,
    log: Log,
    appender: Appender<()>,
    disk: Disk<()>,
    roll_bytes: u64,
    now: Time,
    commits: usize,
}

fn open(directory: &tempfile::TempDir, bytes: u64, origin: Origin<'_>) -> (Log, Appender<()>) {
    let Recovered { log, latest, producers, .. } =
        recover(directory.path(), KEY, origin, Offset::MAX, 0).unwrap();
    (
        log,
        Appender::new(
            KEY,
            Rollover { bytes, age: HOUR },
            latest.sequence,
            producers,
            (EpochId(fastrand::u64(1..)), Default::default()),
        ),
    )
}

impl Shard {
    fn new(roll_bytes: u64, uring: bool) -> Self {
        let directory = tempfile::tempdir().unwrap();
        let (log, appender) = open(&directory, roll_bytes, Origin::Source);
        let disk =
            Disk::new(DiskOptions { try_io_uring: uring, ..DiskOptions::default() }, Waker::noop().clone());
        Self { directory, log, appender, disk, roll_bytes, now: Time(1 << 60), commits: 0 }
    }

    fn restart(&mut self) {
        (self.log, self.appender) = open(&self.directory, self.roll_bytes, Origin::Source);
    }

    /// Opens the shard as a new owner, and returns the old one.
    fn take_over(&mut self, holder: &str) -> (Log, Appender<()>) {
        let new = open(&self.directory, self.roll_bytes, Origin::Leased(holder));
        self.swap(new)
    }

    fn swap(&mut self, (log, appender): (Log, Appender<()>)) -> (Log, Appender<()>) {
        (std::mem::replace(&mut self.log, log), std::mem::replace(&mut self.appender, appender))
    }

    fn run(&mut self, job: Job) -> Done {
        self.disk.push((), job);
        loop {
            self.disk.submit();
            match self.disk.pop() {
                Some(((), done)) => return done,
                None => std::thread::yield_now(),
            }
        }
    }

    fn push(&mut self, producer: u128, first: u64, values: &[&[u8]]) {
        let mut records = Vec::new();
        values.iter().for_each(|value| Body::value(value).put(&mut records));
        self.push_encoded(producer, first, records);
    }

    fn push_encoded(&mut self, producer: u128, first: u64, records: Vec<u8>) {
        let append = Append { first, acked: 0, records: records.into() };
        self.appender.push(&self.log, (), ProducerId(producer), append).unwrap();
    }

    /// Commits all that waits, and returns the sequences of each append.
    fn answers(&mut self) -> Vec<Result<Vec<u64>, Rejected>> {
        while let Some(job) = self.appender.commit(&mut self.log, self.now) {
            let done = self.run(job);
            self.commits += usize::from(self.appender.committed(&mut self.log, done).is_ok());
        }
        let sequences = |runs: Vec<tailcast_proto::message::Run>| {
            runs.iter().flat_map(|run| run.sequence.0..run.sequence.0 + run.count).collect()
        };
        std::iter::from_fn(|| self.appender.next_answer()).map(|((), answer)| answer.map(sequences)).collect()
    }

    fn append(&mut self, producer: u128, first: u64, values: &[&[u8]]) -> Vec<u64> {
        self.push(producer, first, values);
        self.answers().remove(0).unwrap()
    }

    fn last_file(&self) -> PathBuf {
        self.log.path(self.log.file_at(self.log.end()).unwrap().0)
    }

    /// Recovers with `bytes` as the last file, and returns the next sequence.
    fn next_after(&self, bytes: &[u8], origin: Origin<'_>) -> u64 {
        fs::write(self.last_file(), bytes).unwrap();
        recover(self.directory.path(), KEY, origin, Offset::MAX, 0).unwrap().latest.sequence.0
    }
}

#[test]
fn waiting_appends_share_one_commit_on_either_back_end() {
    for uring in [true, false] {
        let mut shard = Shard::new(1 << 20, uring);
        (0..3).for_each(|producer| shard.push(producer, 0, &[b"a", b"b"]));
        let answers: Vec<_> = shard.answers().into_iter().map(Result::unwrap).collect();
        assert_eq!((answers, shard.commits), (vec![vec![0, 1], vec![2, 3], vec![4, 5]], 1));
        let read = shard.run(shard.log.read(Offset(0), usize::MAX).unwrap()).into_read().unwrap();
        assert_eq!(read, fs::read(shard.last_file()).unwrap());
    }
}

#[test]
fn a_retry_gets_its_first_sequences_after_rollovers_and_a_restart() {
    let mut shard = Shard::new(100, true);
    shard.append(1, 0, &[b"a", b"b"]);
    shard.append(2, 0, &[&[7u8; 200][..]; 5]);
    shard.append(1, 2, &[b"c"]);
    shard.restart();
    let end = shard.log.end();
    assert!(shard.log.files_on_disk() > 5);
    assert_eq!(shard.append(1, 0, &[b"a", b"b"]), [0, 1]);
    assert_eq!(shard.append(2, 0, &[&[7u8; 200][..]; 5]), [2, 3, 4, 5, 6]);
    assert_eq!((shard.append(1, 2, &[b"c"]), shard.log.end()), (vec![7], end));
    assert_eq!(shard.log.seek(Target::Sequence(Sequence(4))).unwrap().run().sequence, Sequence(4));
}

#[test]
fn the_retry_of_a_half_stored_append_stores_only_the_rest() {
    let mut shard = Shard::new(1 << 20, true);
    shard.append(1, 0, &[b"a", b"b"]);
    let bytes = fs::read(shard.last_file()).unwrap();
    assert_eq!(shard.next_after(&bytes[..bytes.len() - 1], Origin::Source), 1);
    shard.restart();
    assert_eq!(shard.append(2, 0, &[b"x"]), [1]);
    assert_eq!(shard.append(1, 0, &[b"a", b"b"]), [0, 2]);
}

#[test]
fn an_append_after_a_gap_is_rejected() {
    let mut shard = Shard::new(1 << 20, true);
    shard.append(1, 0, &[b"a"]);
    shard.push(1, 2, &[b"c"]);
    assert!(matches!(shard.answers()[..], [Err(Rejected::OutOfOrder)]));
}

#[test]
fn a_file_rolls_over_by_age_whichever_way_the_clock_steps() {
    let mut shard = Shard::new(1 << 20, true);
    for (number, hours) in [5, 5, 7, 2].into_iter().enumerate() {
        shard.now = Time(hours * HOUR.as_nanos() as u64);
        shard.append(1, number as u64, &[b"a"]);
    }
    shard.restart();
    assert_eq!((shard.log.files_on_disk(), shard.append(1, 4, &[b"b"])), (3, vec![4]));
}

#[test]
fn a_last_record_torn_at_any_byte_is_all_that_is_dropped() {
    let mut shard = Shard::new(1 << 20, true);
    shard.append(1, 0, &[b"kept", b"kept", &[9; 40]]);
    let whole = fs::read(shard.last_file()).unwrap();
    let last = whole.len() - HEADER_BYTES - 40;
    for cut in last..whole.len() {
        let zeroed = [&whole[..cut], &vec![0; whole.len() - cut]].concat();
        for torn in [&whole[..cut], &zeroed] {
            assert_eq!(shard.next_after(torn, Origin::Source), 2, "cut at {cut}");
            assert_eq!(fs::read(shard.last_file()).unwrap(), whole[..last]);
        }
    }
}

#[test]
fn a_last_sector_that_was_kept_in_part_is_a_torn_tail() {
    let mut shard = Shard::new(1 << 20, true);
    shard.append(1, 0, &[b"kept", b"torn", b"lost"]);
    let mut bytes = fs::read(shard.last_file()).unwrap();
    bytes.iter_mut().rev().take(HEADER_BYTES + 4 + 2).for_each(|byte| *byte = 0);
    assert_eq!(shard.next_after(&bytes, Origin::Source), 1);
}

#[test]
fn a_file_torn_in_its_first_frame_is_removed() {
    let mut shard = Shard::new(10, true);
    shard.append(1, 0, &[b"a", b"b"]);
    for torn in [&[][..], &[1; 40]] {
        assert_eq!(shard.next_after(torn, Origin::Source), 1);
        assert!(!shard.last_file().exists());
    }
}

#[test]
fn a_flipped_bit_discards_nothing() {
    let mut shard = Shard::new(1 << 20, true);
    shard.append(1, 0, &[b"first", b"second", b"third"]);
    let whole = fs::read(shard.last_file()).unwrap();
    let last_header = whole.len() - 5 - HEADER_BYTES..whole.len() - 5;
    for at in (0..whole.len()).filter(|at| !last_header.contains(at)) {
        let mut damaged = whole.clone();
        damaged[at] ^= 0x80;
        assert_eq!(shard.next_after(&damaged, Origin::Source), 3, "bit flipped at {at}");
        assert_eq!(fs::read(shard.last_file()).unwrap(), damaged);
    }
}

#[test]
fn a_hole_is_a_torn_tail_unless_a_later_commit_proves_it_was_synced() {
    let mut shard = Shard::new(1 << 20, true);
    shard.append(1, 0, &[b"a", &[1; 2000], b"c"]);
    let one_commit = shard.log.end().0 as usize;
    shard.append(1, 3, &[b"d"]);
    let mut holed = fs::read(shard.last_file()).unwrap();
    holed[1024..1536].fill(0);
    assert_eq!(shard.next_after(&holed[..one_commit], Origin::Source), 1);
    assert_eq!(shard.next_after(&holed, Origin::Source), 4);
    assert_eq!(shard.next_after(&holed, Origin::Copy), 1);
}

#[test]
fn a_failed_write_rejects_all_that_waits_and_later_ones_succeed() {
    let mut shard = Shard::new(1 << 20, true);
    fs::remove_dir_all(shard.directory.path()).unwrap();
    fs::write(shard.directory.path(), "not a directory").unwrap();
    (0..2).for_each(|first| shard.push(1, first, &[b"a"]));
    assert!(matches!(shard.answers()[..], [Err(Rejected::Disk(_)), Err(Rejected::Disk(_))]));
    fs::remove_file(shard.directory.path()).unwrap();
    fs::create_dir(shard.directory.path()).unwrap();
    assert_eq!(shard.append(2, 0, &[b"b"]), [0]);
}

#[test]
fn another_shards_file_is_refused_and_left_alone() {
    let mut shard = Shard::new(1 << 20, true);
    shard.append(1, 0, &[b"a"]);
    let other = ShardKey { shard: ShardId(1), ..KEY };
    let error = recover(shard.directory.path(), other, Origin::Source, Offset::MAX, 0).err().unwrap();
    assert!(error.to_string().contains("another stream or shard") && shard.last_file().exists());
}

#[test]
fn a_fenced_owner_acknowledges_nothing_whether_it_appends_or_begins_a_file() {
    for (roll_bytes, uring) in [(1 << 20, true), (1, true), (1 << 20, false), (1, false)] {
        let mut shard = Shard::new(roll_bytes, uring);
        shard.take_over("old");
        shard.append(1, 0, &[b"a"]);
        let old = shard.take_over("new");
        assert!(!old.0.lease().unwrap().is_held());
        assert_eq!(shard.append(2, 0, &[b"new"]), [1]);

        shard.swap(old);
        shard.push(1, 1, &[b"stale", b"stale"]);
        assert!(matches!(&shard.answers()[..], [Err(Rejected::Disk(failed))] if failed.is_fenced));
        shard.take_over("third");
        assert_eq!((shard.append(2, 0, &[b"new"]), shard.append(1, 1, &[b"stale"])), (vec![1], vec![2]));
    }
}

#[test]
fn a_new_owner_waits_for_acknowledged_bytes_that_it_cannot_see_yet() {
    let mut shard = Shard::new(1 << 20, true);
    shard.take_over("old");
    shard.append(1, 0, &[b"a", b"b"]);
    let path = shard.last_file();
    let old_lease = shard.log.lease().unwrap().clone();
    let whole = fs::read(&path).unwrap();
    fs::write(&path, &whole[..whole.len() - 1]).unwrap();
    std::thread::scope(|scope| {
        let taking = scope.spawn(|| open(&shard.directory, 1, Origin::Leased("new")).0.end());
        while old_lease.is_held() {
            std::thread::yield_now();
        }
        // Long enough for many scans of the short file, none of which may be believed.
        (0..200).for_each(|_| sync_directory(shard.directory.path()).unwrap());
        assert!(!taking.is_finished());
        fs::write(&path, &whole).unwrap();
        assert_eq!(taking.join().unwrap(), Offset(whole.len() as u64));
    });
}

/// Each one's path and content.
type Files = Vec<(PathBuf, Vec<u8>)>;

/// A shard of several files, with its bytes.
fn shard_to_damage() -> (Shard, Vec<u8>, Files) {
    let mut shard = Shard::new(150, false);
    for number in 0..10 {
        shard.now.0 += 1;
        shard.append(1, number, &[b"a record"]);
    }
    let files = stored_files(&shard);
    assert!(files.len() > 2);
    (shard, files.iter().flat_map(|(_, bytes)| bytes.clone()).collect(), files)
}

fn stored_files(shard: &Shard) -> Files {
    let paths = files_of(shard.directory.path()).unwrap().into_iter().map(|file| shard.log.path(file));
    paths.map(|path| (path.clone(), fs::read(path).unwrap())).collect()
}

fn damage_up_to(shard: &Shard, end: Offset) -> Vec<Damage> {
    let extent =
        Extent { directory: shard.directory.path().into(), start: shard.log.start(), end: Some(end) };
    let mut found = Vec::new();
    for mut scrub in extent.sections(&files_of(&extent.directory).unwrap()).into_iter().map(Scrub::new) {
        while !scrub.is_done() {
            scrub.step(50).unwrap();
            found.extend(std::iter::from_fn(|| scrub.poll_damage()));
        }
    }
    found
}

/// The donor gives no more than it must.
fn repair_from(donor: &[u8], damage: &Damage) -> Result<(), Unfit> {
    let mut repair = Repair::new(damage);
    while let Some(range) = repair.wanted() {
        repair.write(&donor[range.start.0 as usize..][..repair.least_bytes()])?;
    }
    Ok(())
}

#[test]
fn any_flipped_byte_cut_or_lost_file_is_found_and_repaired() {
    let (shard, whole, files) = shard_to_damage();
    let assert_repaired = || {
        let found = damage_up_to(&shard, shard.log.end());
        assert_eq!(found.len(), 1);
        repair_from(&whole, &found[0]).unwrap();
        assert!(stored_files(&shard) == files, "{}", found[0]);
    };
    for (number, (path, bytes)) in files.iter().enumerate() {
        for at in (0..bytes.len()).step_by(7) {
            let mut flipped = bytes.clone();
            flipped[at] ^= 1;
            for damaged in [&flipped, &bytes[..at]] {
                fs::write(path, damaged).unwrap();
                assert_repaired();
            }
        }
        if number + 1 < files.len() {
            fs::remove_file(path).unwrap();
            assert_repaired();
        }
    }
}

#[test]
fn a_copy_may_end_within_a_frame_and_bad_bytes_are_never_written() {
    let (shard, mut whole, files) = shard_to_damage();
    (0..whole.len() as u64).for_each(|end| assert!(damage_up_to(&shard, Offset(end)).is_empty(), "{end}"));
    fs::remove_file(&files[1].0).unwrap();
    whole[files[0].1.len() + HEADER_BYTES] ^= 1;
    let damage = &damage_up_to(&shard, shard.log.end())[0];
    assert!(matches!(repair_from(&whole, damage), Err(Unfit::Damaged(_))) && !files[1].0.exists());
}

#[test]
fn a_lost_oldest_file_is_not_taken_for_a_trimmed_one() {
    let (mut shard, _, files) = shard_to_damage();
    fs::remove_file(&files[0].0).unwrap();
    shard.restart();
    assert_eq!(shard.log.start().offset, Offset(0));
    let second = Offset(files[0].1.len() as u64);
    remove_before(shard.directory.path(), second).unwrap();
    shard.restart();
    assert!(shard.log.start().offset == second && damage_up_to(&shard, shard.log.end()).is_empty());
    fs::remove_file(&files[1].0).unwrap();
    shard.restart();
    assert!(shard.log.start().offset == second && damage_up_to(&shard, shard.log.end())[0].is_missing);
}

#[test]
fn a_former_source_as_a_copy_lacks_what_a_fenced_owner_has_written_late() {
    let mut shard = Shard::new(1 << 20, false);
    shard.take_over("old");
    shard.append(1, 0, &[b"acknowledged"]);
    let end = shard.log.end();
    lease::revoke_all(shard.directory.path()).unwrap();
    shard.push(1, 1, &[b"late"]);
    assert!(shard.answers()[0].is_err() && fs::metadata(shard.last_file()).unwrap().len() > end.0);
    assert_eq!(recover(shard.directory.path(), KEY, Origin::Copy, Offset::MAX, 0).unwrap().log.end(), end);
}
