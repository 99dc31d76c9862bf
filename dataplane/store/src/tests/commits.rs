//! Direct writes, syncs that several shards share, and the index that is made on the way.

use super::*;
use std::io;

/// Every append is a group, or joins one.
const GROUPS: DiskOptions = DiskOptions { try_io_uring: false, direct_bytes: None, lone_appends: Some(0) };

fn noise(len: usize) -> Vec<u8> {
    std::iter::repeat_with(|| fastrand::u8(1..)).take(len).collect()
}

/// Commits what waits in each shard. Returns which were acknowledged, and how many syncs of each kind were made.
fn commit_together(shards: &mut [Shard], does_sync_fail: bool) -> (Vec<bool>, [usize; 2]) {
    let mut disk = Disk::stepped(GROUPS);
    for (number, shard) in shards.iter_mut().enumerate() {
        shard.log.set_device(Some(Device(0)));
        disk.push(number, shard.appender.commit(&mut shard.log, shard.now).unwrap());
    }
    disk.submit();
    let mut syncs = [0; 2];
    while disk.held() > 0 {
        disk.step(0, |next| {
            syncs[0] += usize::from(matches!(next, Call::SyncFileSystem(_)));
            syncs[1] += usize::from(matches!(next, Call::Plain(Op::Sync { .. })));
            match next {
                Call::SyncFileSystem(_) if does_sync_fail => Err(io::Error::other("no disk")),
                next => call(next),
            }
        });
    }
    while let Some((number, done)) = disk.pop() {
        let shard = &mut shards[number];
        let _ = shard.appender.committed(&mut shard.log, done);
    }
    (shards.iter_mut().map(|shard| shard.appender.next_answer().unwrap().1.is_ok()).collect(), syncs)
}

#[test]
fn a_group_has_one_sync_and_a_fenced_or_removed_member_fails_alone() {
    let mut shards = [(); 4].map(|()| Shard::new(1 << 20, false));
    shards[1].take_over("old");
    shards[1..].iter_mut().for_each(|shard| _ = shard.append(2, 0, &[b"earlier"]));
    let old_owner = shards[1].take_over("new");
    shards[1].swap(old_owner);
    fs::remove_file(shards[2].last_file()).unwrap();
    shards.iter_mut().for_each(|shard| shard.push(1, 0, &[b"a"]));
    assert_eq!(commit_together(&mut shards, false), (vec![true, false, false, true], [1, 1]));
    assert!(shards[1].log.broken().unwrap().is_fenced && shards[2].log.broken().unwrap().is_gone);
}

#[test]
fn a_failed_sync_of_a_group_acknowledges_nothing_and_leaves_no_byte() {
    let mut shards = [(); 2].map(|()| Shard::new(1 << 20, false));
    shards[1].append(2, 0, &[b"earlier"]);
    let before = fs::read(shards[1].last_file()).unwrap();
    shards.iter_mut().for_each(|shard| shard.push(1, 0, &[b"a"]));
    assert_eq!(commit_together(&mut shards, true).0, [false, false]);
    assert_eq!(files_of(shards[0].directory.path()).unwrap(), []);
    assert_eq!(fs::read(shards[1].last_file()).unwrap(), before);
    assert_eq!(shards.map(|mut shard| shard.append(1, 0, &[b"a"])), [[0], [1]]);
}

#[test]
fn direct_appends_of_any_length_leave_the_file_as_long_as_its_bytes() {
    let mut shard = Shard::new(1 << 30, false);
    shard.log.set_device(Some(Device(0)));
    shard.disk =
        Disk::new(DiskOptions { direct_bytes: Some(1), ..DiskOptions::default() }, Waker::noop().clone());
    let values = [1, 4000, 4096 - HEADER_BYTES, 8192, 300_000, 5, 70_001].map(noise);
    for (number, value) in (0..).zip(&values) {
        assert_eq!(shard.append(1, number, &[value]), [number]);
        assert_eq!(fs::metadata(shard.last_file()).unwrap().len(), shard.log.end().0);
    }
    let stored = fs::read(shard.last_file()).unwrap();
    let records = tailcast_proto::frame::checked(&stored).skip(2).map(|(_, body)| body.value);
    assert!(records.eq(&values));
}

#[test]
fn the_index_that_is_noted_from_pieces_is_the_one_that_a_scan_makes() {
    let mut source = Shard::new(1 << 30, false);
    for number in 0..300 {
        source.now = Time(source.now.0 ^ fastrand::u64(..1000));
        source.append(1, number, &[&noise(fastrand::usize(..6000))]);
    }
    let whole = Target::Sequence(Sequence(u64::MAX));
    let path = source.last_file().with_extension("idx");
    source.log.seek(whole).unwrap().run();
    let scanned = fs::read(&path).unwrap();

    let stored = fs::read(source.last_file()).unwrap();
    let start = source.log.start();
    let mut indexer = index::Indexer::default();
    let mut at = 0;
    while at < stored.len() {
        let end = stored.len().min(at + fastrand::usize(1..[40, 9000][at % 2]));
        indexer.note(start, Offset(at as u64), &stored[at..end]);
        at = end;
    }
    let next = tailcast_proto::Mark { offset: source.log.end(), sequence: Sequence(300) };
    indexer.note(next, next.offset, &[1]);
    let noted = indexer.take_sealed(start);
    assert!(noted.len() > 4);
    fs::remove_file(&path).unwrap();
    Seek { noted, ..source.log.seek(whole).unwrap() }.run();
    assert_eq!(fs::read(&path).unwrap(), scanned);
}
