//! One of the kernel's pools of hugepages.

use serde::{Deserialize, Serialize};
use std::fmt;
use tailcast_hugepages::PAGE_BYTES;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct PagePool {
    pub numa_node: u32,
    pub page_bytes: u64,
}

impl fmt::Display for PagePool {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let size = if self.page_bytes == PAGE_BYTES { "2 MiB" } else { "1 GiB" };
        write!(f, "hugepages of {size} on NUMA node {}", self.numa_node)
    }
}
