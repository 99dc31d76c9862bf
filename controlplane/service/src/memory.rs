//! Reserves the memory that a node or an agent caches in.

use crate::process::after_predecessor;
use std::{
    sync::{Arc, mpsc},
    time::Duration,
};
use tailcast_config::Config;
use tailcast_hugepages::{Backing, Pool, PoolError, allocate_near};

const REPLENISH_EVERY: Duration = Duration::from_secs(1);

/// A thread takes the hugepages, and takes released ones back for as long as the pool lives. It takes them on the
/// loops' NUMA nodes, where `tailcast host prepare` has put them. Those on another node may be meant for the NIC.
pub fn open_pool(config: &Config) -> Result<Arc<Pool>, PoolError> {
    let (backing, bytes) = (config.cache.backing(), config.cache.bytes());
    if backing == Backing::Ordinary {
        return Pool::new(backing, bytes);
    }
    let cores = config.loops.cores.clone();
    let (opened, result) = mpsc::channel();
    std::thread::spawn(move || {
        allocate_near(&cores);
        let pool = after_predecessor(|| Pool::new(backing, bytes));
        let kept = pool.as_ref().map(Arc::downgrade).unwrap_or_default();
        let _ = opened.send(pool);
        while kept.upgrade().map(|pool| pool.replenish()).is_some() {
            std::thread::sleep(REPLENISH_EVERY);
        }
    });
    result.recv().expect("the thread answers before it ends")
}
