//! The hugepages, NICs and locked memory that configs ask for.

use super::{Nic, System, pci};
use crate::config::{Config, Memory, PortKind};
use serde::{Deserialize, Serialize};
use std::{collections::BTreeMap, fmt};
use tailcast_hugepages::PAGE_BYTES;

/// For DPDK itself, and again for the packet buffers of each loop.
const DPDK_BYTES: u64 = 32 << 20;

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

#[derive(Default)]
pub struct Needs {
    pub pages: BTreeMap<PagePool, u64>,
    /// PCI addresses.
    pub nics: Vec<String>,
    /// VFIO counts all of DPDK's memory as locked.
    pub locked_bytes: u64,
}

impl Needs {
    pub fn of<'a>(system: &System, configs: impl IntoIterator<Item = &'a Config>) -> Self {
        let mut needs = Self::default();
        configs.into_iter().for_each(|config| needs.add(system, config));
        needs
    }

    fn add(&mut self, system: &System, config: &Config) {
        let mut nodes: Vec<u32> = config.loops.cores.iter().map(|core| system.numa_node_of(*core)).collect();
        let mut reserve = |numa_node: u32, page_bytes: u64, bytes: u64| {
            *self.pages.entry(PagePool { numa_node, page_bytes }).or_default() += bytes.div_ceil(page_bytes);
        };
        if config.port.kind == PortKind::Dpdk {
            let nic = config.port.device.as_deref().and_then(pci::address_in);
            let (buffers, own) = (DPDK_BYTES * nodes.len() as u64, nodes.first().copied().unwrap_or(0));
            reserve(own, PAGE_BYTES, DPDK_BYTES);
            reserve(
                nic.as_ref().and_then(|nic| Nic::new(system, nic).numa_node()).unwrap_or(own),
                PAGE_BYTES,
                buffers,
            );
            self.locked_bytes += if nic.is_some() { DPDK_BYTES + buffers } else { 0 };
            self.nics.extend(nic);
        }
        if config.cache.memory == Memory::Hugetlb {
            nodes.sort_unstable();
            nodes.dedup();
            let page_bytes = config.cache.backing().page_bytes();
            let bytes = config.cache.bytes() / page_bytes * page_bytes;
            nodes.iter().for_each(|node| reserve(*node, page_bytes, bytes.div_ceil(nodes.len() as u64)));
        }
    }
}
