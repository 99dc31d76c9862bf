//! The `[port]` table: how the loops reach the network.

use crate::{
    mistake::{Mistake, require},
    values::address,
};
use ipnet::IpNet;
use serde::Deserialize;
use std::net::IpAddr;
use tailcast_net::{Marks, xdp};

const DPDK_RING: u16 = 512;
/// Its sockets hold as many frames, so this stands for a socket's buffer too.
const XDP_RING: u16 = 1024;

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Port {
    pub kind: PortKind,
    #[serde(deserialize_with = "address")]
    pub address: Option<IpNet>,
    pub udp_port: Option<u16>,
    pub mtu: Option<u16>,
    pub device: Option<String>,
    pub gateway: Option<IpAddr>,
    pub vlan: Option<u16>,
    pub eal_args: Vec<String>,
    pub unsafe_no_iommu: bool,
    rx_ring: Option<u16>,
    tx_ring: Option<u16>,
    dscp: u8,
    ecn: Option<bool>,
    checksums: Option<Checksums>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum PortKind {
    #[default]
    Kernel,
    Dpdk,
    Xdp,
}

impl PortKind {
    /// As the config writes it.
    pub fn word(self) -> &'static str {
        match self {
            Self::Kernel => "kernel",
            Self::Dpdk => "dpdk",
            Self::Xdp => "xdp",
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Checksums {
    Auto,
    Always,
    NoOffload,
}

impl Port {
    /// For receiving and for sending.
    pub fn rings(&self) -> [u16; 2] {
        let usual = if self.kind == PortKind::Xdp { XDP_RING } else { DPDK_RING };
        [self.rx_ring, self.tx_ring].map(|ring| ring.unwrap_or(usual))
    }

    pub fn marks(&self) -> Marks {
        Marks { dscp: self.dscp, uses_ecn: self.ecn.unwrap_or(true) }
    }

    pub fn offloads_checksums(&self) -> bool {
        self.checksums != Some(Checksums::NoOffload)
    }

    pub fn always_checksums(&self) -> bool {
        self.checksums == Some(Checksums::Always)
    }

    /// The rules for each kind of port. `udp_port` is the first loop's.
    pub(crate) fn check(&self, udp_port: u16) -> Result<(), Mistake> {
        require(self.dscp < 64, "port.dscp", "use 0 to 63")?;
        for (key, ring) in [("port.rx_ring", self.rx_ring), ("port.tx_ring", self.tx_ring)] {
            let is_usable = ring.is_none_or(|ring| ring.is_power_of_two() && (64..=16_384).contains(&ring));
            require(is_usable, key, "use a power of two from 64 to 16384")?;
        }
        match self.kind {
            PortKind::Kernel => self.check_kernel(),
            PortKind::Xdp => self.check_xdp(udp_port),
            PortKind::Dpdk => self.check_dpdk(udp_port),
        }
    }

    fn forbid_dpdk_keys(&self, mistake: &str) -> Result<(), Mistake> {
        require(self.device.is_none(), "port.device", mistake)?;
        require(self.gateway.is_none(), "port.gateway", mistake)?;
        require(self.vlan.is_none(), "port.vlan", mistake)?;
        require(!self.unsafe_no_iommu, "port.unsafe_no_iommu", mistake)?;
        require(self.eal_args.is_empty(), "port.eal_args", mistake)
    }

    fn check_kernel(&self) -> Result<(), Mistake> {
        self.forbid_dpdk_keys("only a DPDK port uses this; set `kind = \"dpdk\"` or remove it")?;
        let mistake = "the kernel's port does not use this; set `kind` to \"dpdk\" or \"xdp\", or remove it";
        require(self.rx_ring.is_none(), "port.rx_ring", mistake)?;
        require(self.tx_ring.is_none(), "port.tx_ring", mistake)?;
        require(self.checksums.is_none(), "port.checksums", mistake)
    }

    fn check_xdp(&self, udp_port: u16) -> Result<(), Mistake> {
        self.forbid_dpdk_keys(
            "an XDP port uses the interface that has its address, such as a VLAN's, and the host's routes; remove this",
        )?;
        require(udp_port != 0, "port.udp_port", "an XDP port needs a fixed UDP port")?;
        let mistake = format!("an XDP frame must fit one page; use {} or less", xdp::MAX_MTU);
        require(self.mtu.is_none_or(|mtu| mtu <= xdp::MAX_MTU), "port.mtu", mistake)
    }

    fn check_dpdk(&self, udp_port: u16) -> Result<(), Mistake> {
        require(
            cfg!(feature = "dpdk"),
            "port.kind",
            "this binary was built without DPDK; build it with default features",
        )?;
        require(
            self.device.is_some(),
            "port.device",
            "name a PCI address, or a virtual device such as \"net_af_packet0,iface=eth1\"",
        )?;
        let subnet = self.address.filter(|subnet| subnet.prefix_len() < subnet.max_prefix_len());
        let subnet = subnet.ok_or((
            "port.address",
            "a DPDK port needs its own address and prefix, such as 192.0.2.5/24 or 2001:db8::5/64".into(),
        ))?;
        require(udp_port != 0, "port.udp_port", "a DPDK port needs a fixed UDP port")?;
        require(self.vlan.is_none_or(|vlan| (1..=4094).contains(&vlan)), "port.vlan", "use 1 to 4094")?;
        let is_reachable = self.gateway.is_none_or(|gateway| match (subnet, gateway) {
            (IpNet::V6(_), IpAddr::V6(gateway)) if gateway.is_unicast_link_local() => true,
            _ => subnet.contains(&gateway),
        });
        require(is_reachable, "port.gateway", format!("the gateway must lie in {}", subnet.trunc()))
    }
}
