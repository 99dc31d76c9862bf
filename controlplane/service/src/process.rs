//! What a node, an agent and the commands share as processes.

use std::io;
use tokio::signal::unix::{Signal, SignalKind, signal};

/// SIGINT and SIGTERM.
pub struct StopSignals {
    interrupt: Signal,
    terminate: Signal,
}

impl StopSignals {
    /// From here on they no longer end the process. Needs a runtime.
    pub fn catch() -> io::Result<Self> {
        Ok(Self { interrupt: signal(SignalKind::interrupt())?, terminate: signal(SignalKind::terminate())? })
    }

    pub async fn arrival(&mut self) {
        tokio::select! { _ = self.interrupt.recv() => {}, _ = self.terminate.recv() => {} }
    }
}

/// Retries for a second. A node that was just killed needs a moment to let go of its lock, and its consumers to let
/// go of its hugepages.
pub fn after_predecessor<T, E>(mut take: impl FnMut() -> Result<T, E>) -> Result<T, E> {
    for _ in 0..20 {
        if let Ok(taken) = take() {
            return Ok(taken);
        }
        std::thread::sleep(std::time::Duration::from_millis(50));
    }
    take()
}

/// Each shard keeps a file open, and each mapping a socket.
pub fn raise_file_limit() {
    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
    let maximum = getrlimit(Resource::Nofile).maximum;
    // If it is refused, the error comes later and names the limit.
    let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
}
