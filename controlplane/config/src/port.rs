//! The `[port]` table: how the loops reach the network.

use crate::{
    mistake::{Mistake, require},
    values::address,
};
use ipnet::IpNet;
use serde::Deserialize;
use std::net::Ipv4Addr;

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Port {
    pub kind: PortKind,
    #[serde(deserialize_with = "address")]
    pub address: Option<IpNet>,
    pub udp_port: Option<u16>,
    pub mtu: Option<u16>,
    pub device: Option<String>,
    pub gateway: Option<Ipv4Addr>,
    pub eal_args: Vec<String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum PortKind {
    #[default]
    Kernel,
    Dpdk,
}

impl Port {
    /// The rules for each kind of port. `udp_port` is the first loop's.
    pub(crate) fn check(&self, udp_port: u16) -> Result<(), Mistake> {
        if self.kind == PortKind::Kernel {
            let dpdk_only = "only a DPDK port uses this; set `kind = \"dpdk\"` or remove it";
            require(self.device.is_none(), "port.device", dpdk_only)?;
            require(self.gateway.is_none(), "port.gateway", dpdk_only)?;
            return require(self.eal_args.is_empty(), "port.eal_args", dpdk_only);
        }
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
        let subnet =
            self.address.filter(|subnet| matches!(subnet, IpNet::V4(subnet) if subnet.prefix_len() < 32));
        let subnet = subnet.ok_or((
            "port.address",
            "a DPDK port needs its own IPv4 address and prefix, such as 192.0.2.5/24".into(),
        ))?;
        require(udp_port != 0, "port.udp_port", "a DPDK port needs a fixed UDP port")?;
        let is_reachable =
            self.gateway.is_none_or(|gateway| subnet.contains(&std::net::IpAddr::from(gateway)));
        require(is_reachable, "port.gateway", format!("the gateway must lie in {}", subnet.trunc()))
    }
}
