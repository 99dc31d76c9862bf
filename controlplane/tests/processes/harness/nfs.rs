//! The NFS server and the clients of `scripts/nfs-test`. In its guest, every lab keeps its storage on them.

use super::{Process, in_tree};
use std::{path::PathBuf, process::Command};

const CLIENTS: usize = 3;

/// It holds the server's own directory and a mount for each client. `None` outside that guest.
pub fn home() -> Option<PathBuf> {
    std::env::var_os("TAILCAST_TEST_NFS").map(PathBuf::from)
}

/// The mount that the node with this index in its lab uses, as `scripts/lib/nfs-node` gives them out.
pub(super) fn mount(index: usize) -> Option<PathBuf> {
    Some(home()?.join(format!("client{}", index % CLIENTS + 1)))
}

/// Runs a command of `scripts/lib/nfs-guest`, such as `crash`.
#[track_caller]
pub fn does(command: &str) {
    assert!(home().is_some(), "run this test by scripts/nfs-test");
    Process::start(Command::new(in_tree("scripts/lib/nfs-guest")).args(command.split(' '))).succeeds();
}
