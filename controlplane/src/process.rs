//! What a node and an agent both do when they start.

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
