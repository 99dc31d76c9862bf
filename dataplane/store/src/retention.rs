//! Which files a shard no longer needs, and removing them.

use crate::{first_file, sync_directory};
use std::{fs, io, path::Path, time::Duration};
use tailcast_proto::{FileName, Offset, Sequence, Time};

/// A file goes once any one of these lets all of its records go.
#[derive(Clone, Copy, Debug, Default)]
pub struct Retention {
    /// So many newer bytes are enough.
    pub bytes: Option<u64>,
    pub age: Option<Duration>,
    /// A snapshot stands for the records before this one.
    pub snapshot: Sequence,
    /// The parent cluster has dropped the bytes before this one.
    pub upstream: Offset,
}

impl Retention {
    /// How many of the oldest of `files` may go. A file's records are older than the next file.
    pub(crate) fn expired(&self, files: &[FileName], end: Offset, now: Time) -> usize {
        let successors = files.get(1..).unwrap_or_default();
        let by_position = successors.partition_point(|next| {
            let offset = next.start.offset;
            let is_enough = |bytes| end.since(next.start.offset) as u64 >= bytes;
            self.bytes.is_some_and(is_enough)
                || offset <= self.upstream
                // An epoch may begin a file before there is any record, and so any snapshot.
                || (self.snapshot > Sequence(0) && next.start.sequence <= self.snapshot)
        });
        let Some(age) = self.age else { return by_position };
        // A time in the future says nothing, and must not keep later files from expiring.
        let dated = (1..).zip(successors).filter(|(_, next)| next.created <= now);
        let old = dated.take_while(|(_, next)| Duration::from_nanos(now.0 - next.created.0) >= age);
        old.last().map_or(0, |(count, _)| count).max(by_position)
    }
}

/// Removes a shard's files that begin before `start`, with their indexes. It blocks. The oldest go first, so that a
/// crash leaves no hole.
pub fn remove_before(directory: &Path, start: Offset) -> io::Result<()> {
    let mut old = Vec::new();
    let mut first = None;
    for entry in fs::read_dir(directory)? {
        let name = entry?.file_name();
        let file =
            name.to_str().and_then(|name| FileName::parse(&format!("{}.log", name.split_once('.')?.0)));
        first = first.or(file.filter(|file| file.start.offset == start));
        old.extend(file.is_some_and(|file| file.start.offset < start).then_some(name));
    }
    old.sort_unstable();
    for name in old {
        match fs::remove_file(directory.join(name)) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
            _ => {}
        }
    }
    if first.is_some() {
        first_file::mark(directory, first);
    }
    sync_directory(directory)
}

#[cfg(test)]
mod tests {
    use super::*;
    use tailcast_proto::Mark;

    /// Files of 100 bytes and 10 records, created at these times.
    fn expired(retention: Retention, times: &[u64], now: u64) -> usize {
        let file = |(at, time): (u64, &u64)| FileName {
            start: Mark { offset: Offset(100 * at), sequence: Sequence(10 * at) },
            created: Time(*time),
        };
        retention.expired(
            &(0..).zip(times).map(file).collect::<Vec<_>>(),
            Offset(100 * times.len() as u64),
            Time(now),
        )
    }

    #[test]
    fn nothing_within_retention_goes_and_never_the_last_file() {
        let none = Retention::default();
        let times = [10, 20, 30, 40];
        assert_eq!(
            [1, 200, 201, 400].map(|bytes| expired(Retention { bytes: Some(bytes), ..none }, &times, 50)),
            [3, 2, 1, 0]
        );
        assert_eq!(
            [0, 19, 20, 99].map(|at| expired(Retention { snapshot: Sequence(at), ..none }, &times, 50)),
            [0, 1, 2, 3]
        );
        let by_age = Retention { age: Some(Duration::from_nanos(20)), ..none };
        assert_eq!([39, 40, 999].map(|now| expired(by_age, &times, now)), [0, 1, 3]);
        // One file from a clock that was ahead, and one from a clock that was behind.
        assert_eq!([expired(by_age, &[10, 9999, 30, 40], 50), expired(by_age, &[10, 45, 1, 48], 50)], [2, 0]);
    }
}
