//! A directory that stands in for the kernel's files on a server with two NUMA nodes.

use super::{Process, tailcast};
use std::{fs, os::unix::fs::symlink};
use tempfile::TempDir;

pub const NIC: &str = "0000:3b:00.0";
pub const PAGES: &str = "sys/devices/system/node/node1/hugepages/hugepages-2048kB";

pub struct Machine(pub TempDir);

impl Machine {
    /// Core 0 and the NIC are on node 1. The config gives the NIC to DPDK, with a cache of 64 MiB.
    pub fn new() -> Self {
        let machine = Self(tempfile::tempdir().unwrap());
        for node in 0..2 {
            for (size, name) in [2048, 1 << 20]
                .into_iter()
                .flat_map(|size| ["nr", "free", "surplus"].map(|name| (size, name)))
            {
                machine.write(
                    &format!(
                        "sys/devices/system/node/node{node}/hugepages/hugepages-{size}kB/{name}_hugepages"
                    ),
                    "0",
                );
            }
        }
        machine.write("sys/devices/system/cpu/online", "0-7");
        machine.link("sys/devices/system/cpu/cpu0/node1", "sys/devices/system/node/node1");
        machine.add_nic(NIC, "ixgbe", "eth1");
        machine.write("proc/self/status", "CapEff:\t0000000000000000");
        machine.write(
            "proc/self/limits",
            "Max locked memory         unlimited            unlimited            bytes",
        );
        machine.configure(&format!(
            "port.kind = 'dpdk'\nport.device = '3B:00.0'\nport.address = '127.0.0.2/24'\n{}",
            Self::CACHE
        ));
        machine
    }

    pub const CACHE: &str = "cache.memory = 'hugetlb'\ncache.size = '64MiB'";

    pub fn configure(&self, keys: &str) {
        self.write(
            "node.toml",
            &format!("listen = '127.0.0.1:17400'\ndata = 'data'\nloops.cores = [0]\n{keys}"),
        );
    }

    /// All are in IOMMU group 7.
    pub fn add_nic(&self, address: &str, driver: &str, interface: &str) {
        let device = format!("sys/bus/pci/devices/{address}");
        self.write(&format!("{device}/class"), "0x020000");
        self.write(&format!("{device}/numa_node"), "1");
        self.write(&format!("{device}/net/{interface}/mtu"), "1500");
        self.link(&format!("{device}/driver"), &format!("sys/bus/pci/drivers/{driver}"));
        self.link(&format!("{device}/iommu_group"), "sys/kernel/iommu_groups/7");
        self.link(&format!("sys/kernel/iommu_groups/7/devices/{address}"), &device);
        self.link(&format!("sys/class/net/{interface}"), &format!("{device}/net/{interface}"));
    }

    fn place(&self, path: &str) -> std::path::PathBuf {
        let path = self.0.path().join(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        path
    }

    pub fn write(&self, path: &str, text: &str) {
        fs::write(self.place(path), text).unwrap();
    }

    pub fn read(&self, path: &str) -> String {
        fs::read_to_string(self.place(path)).unwrap()
    }

    pub fn remove(&self, path: &str) {
        fs::remove_file(self.place(path)).unwrap();
    }

    pub fn link(&self, path: &str, target: &str) {
        symlink(self.0.path().join(target), self.place(path)).unwrap();
    }

    pub fn run(&self, arguments: &str) -> Process {
        Process::start(tailcast(&format!("{arguments} --root .")).current_dir(self.0.path()))
    }
}
