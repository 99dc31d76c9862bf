//! The hugepages, NICs and locked memory that configs ask for.

use super::{
    page_pool::PagePool,
    pci::{self, Nic},
    system::System,
};
use std::collections::BTreeMap;
use tailcast_config::{Config, Memory, PortKind};
use tailcast_hugepages::{PAGE_BYTES, SMALL_PAGE_BYTES};
use tailcast_net::host::Host;

/// For DPDK itself, and again for the packet buffers of each loop.
const DPDK_BYTES: u64 = 32 << 20;
/// The descriptors in a loop's two rings that those bytes are enough for.
const DESCRIPTORS: u64 = 1024;

#[derive(Default)]
pub struct Needs {
    pub pages: BTreeMap<PagePool, u64>,
    /// PCI addresses.
    pub nics: Vec<String>,
    /// Those of them that may be taken without an IOMMU.
    unprotected_nics: Vec<String>,
    /// Those of them whose port has one of the host's own addresses.
    shared_nics: Vec<String>,
    /// VFIO counts all of DPDK's memory as locked, and AF_XDP its frames.
    pub locked_bytes: u64,
}

impl Needs {
    pub fn of<'a>(system: &System, configs: impl IntoIterator<Item = &'a Config>) -> Self {
        let mut needs = Self::default();
        configs.into_iter().for_each(|config| needs.add(system, config));
        needs
    }

    /// Whether VFIO's no-IOMMU mode is chosen for it, and needed.
    pub fn is_without_iommu(&self, nic: &Nic<'_>) -> bool {
        self.unprotected_nics.contains(&nic.address) && nic.needs_vfio() && !nic.has_iommu()
    }

    /// An error is a finding and its remedy. DPDK would take all the frames of a NIC that stays with the kernel, unless
    /// the port has the host's address.
    pub fn check_sharing(&self, nic: &Nic<'_>) -> Result<(), (String, String)> {
        let address = &nic.address;
        nic.default_interface().filter(|_| !self.shared_nics.contains(address)).map_or(Ok(()), |interface| {
            Err((
                format!("{address} is {interface}, which carries the default route, and a port with an address of its own would take the host's frames too"),
                "set `port.address` to the host's address on that NIC, or use another NIC".into(),
            ))
        })
    }

    fn add(&mut self, system: &System, config: &Config) {
        let mut nodes: Vec<u32> = config.loops.cores.iter().map(|core| system.numa_node_of(*core)).collect();
        let mut reserve = |numa_node: u32, page_bytes: u64, bytes: u64| {
            *self.pages.entry(PagePool { numa_node, page_bytes }).or_default() += bytes.div_ceil(page_bytes);
        };
        let descriptors: u64 = config.port.rings().map(u64::from).iter().sum();
        if config.port.kind == PortKind::Xdp {
            self.locked_bytes += descriptors * SMALL_PAGE_BYTES * config.loops.cores.len() as u64;
        }
        if config.port.kind == PortKind::Dpdk {
            let nic = config.port.device.as_deref().and_then(pci::address_in);
            let buffers = DPDK_BYTES * descriptors.div_ceil(DESCRIPTORS) * nodes.len() as u64;
            let own = nodes.first().copied().unwrap_or(0);
            reserve(own, PAGE_BYTES, DPDK_BYTES);
            reserve(
                nic.as_ref().and_then(|nic| Nic::new(system, nic).numa_node()).unwrap_or(own),
                PAGE_BYTES,
                buffers,
            );
            self.locked_bytes += if nic.is_some() { DPDK_BYTES + buffers } else { 0 };
            let is_own = |mut host: Host| host.interface_with(config.port_address().ip()).is_some();
            self.shared_nics.extend(nic.clone().filter(|_| Host::open().is_ok_and(is_own)));
            self.unprotected_nics.extend(nic.clone().filter(|_| config.port.unsafe_no_iommu));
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
