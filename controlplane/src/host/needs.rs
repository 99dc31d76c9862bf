//! The hugepages, NICs and locked memory that configs ask for.

use super::{
    page_pool::PagePool,
    pci::{self, Nic},
    system::System,
};
use std::collections::BTreeMap;
use tailcast_config::{Config, Memory, PortKind};
use tailcast_hugepages::PAGE_BYTES;

/// For DPDK itself, and again for the packet buffers of each loop.
const DPDK_BYTES: u64 = 32 << 20;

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
            let buffers = DPDK_BYTES * nodes.len() as u64;
            let own = nodes.first().copied().unwrap_or(0);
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
