//! Reserves the memory that a node or an agent caches in.

use crate::process::after_predecessor;
use std::{sync::Arc, time::Duration};
use tailcast_config::Cache;
use tailcast_hugepages::{Backing, Pool, PoolError};

const REPLENISH_EVERY: Duration = Duration::from_secs(1);

/// A thread takes released hugepages back for as long as the pool lives.
pub fn open_pool(cache: &Cache) -> Result<Arc<Pool>, PoolError> {
    let pool = after_predecessor(|| Pool::new(cache.backing(), cache.bytes()))?;
    if cache.backing() != Backing::Ordinary {
        let pool = Arc::downgrade(&pool);
        std::thread::spawn(move || {
            while pool.upgrade().map(|pool| pool.replenish()).is_some() {
                std::thread::sleep(REPLENISH_EVERY);
            }
        });
    }
    Ok(pool)
}
