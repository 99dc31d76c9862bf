//! What some models of NIC need of a host, beyond what all do. A model is known by its PCI ids, whatever it is bound to.

use super::{pci::Nic, system::names_in};
use std::ops::RangeInclusive;
use tailcast_config::Config;

const INTEL: u32 = 0x8086;
/// The physical functions of the E800 series. 0x1889 is a virtual function.
const ICE: [RangeInclusive<u32>; 8] = [
    0x0dbd..=0x0dbd,
    0x124c..=0x124f,
    0x151d..=0x151d,
    0x1591..=0x1593,
    0x1599..=0x159b,
    0x1888..=0x1888,
    0x188a..=0x189a,
    0x579c..=0x579f,
];
const ICE_PACKAGES: [&str; 2] = ["lib/firmware/updates/intel/ice/ddp", "lib/firmware/intel/ice/ddp"];
const VMXNET3: (u32, u32) = (0x15ad, 0x07b0);

/// An error is a finding and its remedy.
pub fn check_model(nic: &Nic<'_>, config: &Config) -> Result<(), (String, String)> {
    let address = &nic.address;
    let loops = config.loops.cores.len();
    let has_safe_mode =
        config.port.device.as_ref().is_some_and(|device| device.contains("safe-mode-support=1"));
    // DPDK reads no other kind of compression.
    let is_package = |name: &String| ["ice.pkg", "ice.pkg.xz"].contains(&name.as_str());
    let has_package = || {
        ICE_PACKAGES.iter().any(|directory| names_in(&nic.system().path(directory)).iter().any(is_package))
    };
    match nic.ids() {
        Some((INTEL, id)) if ICE.iter().any(|ids| ids.contains(&id)) && !has_safe_mode && !has_package() => {
            Err((
                format!(
                    "{address} needs the firmware package ice.pkg, without which DPDK's ice driver does not start"
                ),
                format!("install firmware-misc-nonfree, or put Intel's ice.pkg in /{}", ICE_PACKAGES[0]),
            ))
        }
        Some(VMXNET3) if !loops.is_power_of_two() => Err((
            format!("{address} is a vmxnet3, whose number of queues must be a power of two"),
            format!("list {} cores in `loops.cores`", 1 << loops.ilog2()),
        )),
        _ if !nic.needs_vfio() && !nic.has_verbs() => Err((
            format!("{address} has no verbs device, through which DPDK would drive it"),
            "install rdma-core, and run `modprobe -a ib_uverbs mlx5_ib`, or mlx4_ib for a ConnectX-3".into(),
        )),
        _ => Ok(()),
    }
}
