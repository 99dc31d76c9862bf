//! The disk's own speed, and keeping one contender's files out of the next one's way.

use anyhow::Result;
use rustix::fs::{Advice, OFlags, fadvise, fcntl_setfl, fstatvfs, syncfs};
use std::{
    fs::{self, File},
    io::Write,
    path::Path,
    time::{Duration, Instant},
};

/// As much as Tailcast commits at once.
const WRITE_BYTES: usize = 4 << 20;
const BLOCK_BYTES: usize = 4096;
/// A disk has settled once its free space has stood still for this long, or has been looked at this often.
const QUIET: Duration = Duration::from_millis(150);
const MOST_LOOKS: usize = 40;

/// Each name, and whether those writes bypass the page cache.
pub const WAYS: [(&str, bool); 2] = [("The disk", false), ("The disk, direct", true)];

/// The Gbps of one thread that appends ready-made bytes to one file, and syncs each write.
pub fn synced_gbps(directory: &Path, is_direct: bool, time: Duration) -> Result<f64> {
    let mut memory = vec![0; WRITE_BYTES + BLOCK_BYTES];
    fastrand::fill(&mut memory);
    let bytes = &memory[memory.as_ptr().align_offset(BLOCK_BYTES)..][..WRITE_BYTES];
    let mut file = tempfile::tempfile_in(directory)?;
    if is_direct {
        fcntl_setfl(&file, OFlags::DIRECT)?;
    }
    let began = Instant::now();
    let mut written = 0;
    while began.elapsed() < time {
        file.write_all(bytes)?;
        file.sync_data()?;
        written += WRITE_BYTES;
    }
    let gbps = written as f64 * 8e-9 / began.elapsed().as_secs_f64();
    drop(file);
    settle(directory).map(|()| gbps)
}

/// Returns once nothing waits to be written, and the servers have stopped removing the files of deleted streams.
pub fn settle(directory: &Path) -> Result<()> {
    let directory = File::open(directory)?;
    let free_mib = || fstatvfs(&directory).map(|found| (found.f_bfree * found.f_frsize) >> 20);
    for _ in 0..MOST_LOOKS {
        let before = free_mib()?;
        syncfs(&directory)?;
        std::thread::sleep(QUIET);
        if free_mib()? == before {
            break;
        }
    }
    Ok(())
}

/// Drops all files below `directory` from the page cache.
pub fn evict(directory: &Path) -> Result<()> {
    settle(directory)?;
    let mut waiting = vec![directory.to_owned()];
    while let Some(path) = waiting.pop() {
        // A server may remove files meanwhile.
        if let Ok(entries) = fs::read_dir(&path) {
            waiting.extend(entries.flatten().map(|entry| entry.path()));
        } else if let Ok(file) = File::open(&path) {
            fadvise(file, 0, None, Advice::DontNeed)?;
        }
    }
    Ok(())
}
