//! A process that keeps a virtual core awake, and gives way to any other.

use anyhow::Result;
use std::os::unix::process::parent_id;

/// The lowest priority is not enough. The kernel lets a thread that has had more than its share wait until it next
/// schedules, which without the yield would be at its tick, up to 4 ms later.
pub fn run() -> Result<()> {
    let parent = parent_id();
    while parent_id() == parent {
        std::thread::yield_now();
    }
    Ok(())
}
