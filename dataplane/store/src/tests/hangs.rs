//! Storage that is shared with other hosts, or that does not answer.

use super::*;
use crate::disk::Work;
use rustix::fs::{CWD, FileType, Mode, mknodat};
use std::{fs::File, io, ops::Range, path::Path, time::Instant};

/// More than Linux would give workers to on 32 processors, and than a disk has threads for either kind of job.
const HUNG_JOBS: usize = 130;

/// To open a named pipe blocks until its other end is open.
fn ends_beside_hung_jobs(try_io_uring: bool, hung: fn() -> Work) {
    let directory = tempfile::tempdir().unwrap();
    let pipe = directory.path().join("pipe");
    mknodat(CWD, &pipe, FileType::Fifo, Mode::RWXU, 0).unwrap();
    let job = |work, path| Job { work, path, device: None, at: 0, file: None, bytes: vec![1].into() };
    let mut disk = Disk::new(DiskOptions { try_io_uring, ..DiskOptions::default() }, Waker::noop().clone());
    // A loop's disk is made on another thread than the loop's.
    std::thread::scope(|scope| {
        scope.spawn(|| {
            (0..HUNG_JOBS).for_each(|_| disk.push("hung", job(hung(), pipe.clone())));
            disk.submit();
            disk.push("healthy", job(Work::Copy, directory.path().join("file")));
            let began = Instant::now();
            let first = loop {
                disk.submit();
                match disk.pop() {
                    None if began.elapsed().as_secs() < 60 => std::thread::sleep(Duration::from_millis(1)),
                    first => break first.map(|(tag, done)| (tag, done.result.is_ok())),
                }
            };
            drop(File::options().read(true).write(true).open(&pipe).unwrap());
            assert_eq!(first, Some(("healthy", true)));
        });
    });
}

#[test]
fn an_append_on_io_uring_does_not_wait_for_a_worker() {
    ends_beside_hung_jobs(true, || Work::Copy);
}

#[test]
fn an_append_on_threads_waits_neither_for_reads_nor_for_appends_that_hang() {
    ends_beside_hung_jobs(false, || Work::Read(1));
    ends_beside_hung_jobs(false, || Work::Copy);
}

/// Notes what recovery has taken as its own by the time of its sync.
#[derive(Default)]
struct OtherHost {
    adopted: Option<Range<u64>>,
    synced: Option<Range<u64>>,
}

impl Medium for OtherHost {
    fn adopt(&mut self, _: &File, bytes: Range<u64>) -> io::Result<()> {
        self.adopted = Some(bytes);
        Ok(())
    }

    fn sync_and_evict(&mut self, _: &File, _: u64) -> io::Result<()> {
        self.synced = self.adopted.take();
        Ok(())
    }

    fn sync_directory(&mut self, _: &Path) -> io::Result<()> {
        Ok(())
    }

    fn device(&self, _: &Path) -> Option<Device> {
        None
    }

    fn copy(&mut self, from: &Path, len: u64, to: &Path) -> io::Result<()> {
        Kernel.copy(from, len, to)
    }
}

#[test]
fn a_successor_adopts_exactly_the_bytes_that_its_predecessor_has_not_vouched_for() {
    let mut shard = Shard::new(1 << 20, false);
    shard.take_over("first");
    shard.append(1, 0, &[b"acknowledged"]);
    let floor = shard.log.end();
    shard.append(1, 1, &[b"written"]);
    let end = shard.log.end();
    let lease = shard.log.lease().unwrap();
    fs::rename(lease.token(end), lease.token(floor)).unwrap();
    for (holder, expected) in [("second", floor.0..end.0), ("third", end.0..end.0)] {
        let mut host = OtherHost::default();
        recover_on(&mut host, shard.directory.path(), KEY, Origin::Leased(holder), Offset::MAX, 0).unwrap();
        assert_eq!(host.synced, Some(expected));
    }
}
