//! Standard output, and its errors.

use anyhow::Result;
use rustix::event::{PollFd, PollFlags, poll};
use std::{fmt, fs::File, io, os::fd::AsFd};

/// Whoever read our output has had enough, as `head` does. That is no failure.
#[derive(Debug)]
pub struct OutputClosed;

impl fmt::Display for OutputClosed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("standard output was closed")
    }
}

impl std::error::Error for OutputClosed {}

pub fn failed(error: io::Error) -> anyhow::Error {
    match error.kind() {
        io::ErrorKind::BrokenPipe => OutputClosed.into(),
        _ => anyhow::Error::new(error).context("cannot write to standard output"),
    }
}

/// Standard output without the flush at every newline.
pub fn unbuffered() -> Result<File> {
    Ok(io::stdout().as_fd().try_clone_to_owned()?.into())
}

/// Returns once whoever reads standard output has gone, which a write would only show when there is one to make.
/// Nobody goes away from a file, so it then never returns.
pub fn wait_until_closed() {
    let stdout = io::stdout();
    let mut watched = [PollFd::new(&stdout, PollFlags::empty())];
    while !poll(&mut watched, None).is_ok_and(|ready| ready > 0) {
        std::thread::sleep(std::time::Duration::from_millis(100));
    }
}
