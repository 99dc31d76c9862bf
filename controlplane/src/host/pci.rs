//! A NIC on the PCI bus, and its driver.

use super::system::{System, names_in};
use anyhow::{Result, bail, ensure};
use std::{fs, io::ErrorKind, path::PathBuf};

pub const VFIO: &str = "vfio-pci";
/// DPDK drives these NICs through their kernel drivers, so they stay bound.
const SHARED_DRIVERS: [&str; 2] = ["mlx4_core", "mlx5_core"];
/// A device with one of these, or with none, does not keep VFIO from using its IOMMU group.
const HARMLESS_DRIVERS: [&str; 4] = [VFIO, "pci-stub", "pcieport", "shpchp"];

/// While this is set, VFIO takes a device that no IOMMU guards.
pub const NO_IOMMU_MODE: &str = "sys/module/vfio/parameters/enable_unsafe_noiommu_mode";
pub const NO_IOMMU_RISK: &str = "the NIC, and so the node, can read and write all of this machine's memory";

pub struct Nic<'a> {
    system: &'a System,
    pub address: String,
}

/// The whole address in `port.device`, as in `0000:3b:00.0`. `None` for a virtual device.
pub fn address_in(device: &str) -> Option<String> {
    let parts = device.split(',').next()?.split([':', '.']).map(|part| u32::from_str_radix(part, 16).ok());
    match parts.collect::<Option<Vec<_>>>()?[..] {
        [bus, slot, function] => Some(format!("0000:{bus:02x}:{slot:02x}.{function:x}")),
        [domain, bus, slot, function] => Some(format!("{domain:04x}:{bus:02x}:{slot:02x}.{function:x}")),
        _ => None,
    }
}

pub fn load_vfio(system: &System) -> Result<()> {
    let load =
        || std::process::Command::new("modprobe").arg(VFIO).status().is_ok_and(|status| status.success());
    let is_loaded = system.path("sys/bus/pci/drivers").join(VFIO).exists() || load();
    ensure!(is_loaded, "cannot load {VFIO}; install kmod, and boot a kernel that has VFIO");
    Ok(())
}

/// An error is a finding and its remedy. Until VFIO is loaded, only the kernel's config can tell.
pub fn check_no_iommu_mode(system: &System) -> Result<(), (String, String)> {
    let kernel_config = || system.read(format!("boot/config-{}", system.read("proc/sys/kernel/osrelease")?));
    let is_lacking = match system.path("sys/module/vfio").exists() {
        true => !system.path(NO_IOMMU_MODE).exists(),
        false => kernel_config().is_some_and(|config| !config.contains("CONFIG_VFIO_NOIOMMU=y")),
    };
    let lack = || {
        let remedy =
            "use `port.kind = \"xdp\"`, or boot a kernel with CONFIG_VFIO_NOIOMMU, which Debian's lack";
        ("this kernel's VFIO has no no-IOMMU mode".into(), remedy.into())
    };
    if is_lacking { Err(lack()) } else { Ok(()) }
}

impl<'a> Nic<'a> {
    pub fn new(system: &'a System, address: &str) -> Self {
        Self { system, address: address.into() }
    }

    fn file(&self, name: &str) -> String {
        format!("sys/bus/pci/devices/{}/{name}", self.address)
    }

    pub fn system(&self) -> &System {
        self.system
    }

    /// Its vendor's and its own.
    pub fn ids(&self) -> Option<(u32, u32)> {
        let id = |name| u32::from_str_radix(self.system.read(self.file(name))?.strip_prefix("0x")?, 16).ok();
        id("vendor").zip(id("device"))
    }

    pub fn has_verbs(&self) -> bool {
        self.system.path(self.file("infiniband_verbs")).exists()
    }

    pub fn driver(&self) -> Option<String> {
        self.system.link(self.file("driver"))
    }

    pub fn needs_vfio(&self) -> bool {
        !self.driver().is_some_and(|driver| SHARED_DRIVERS.contains(&driver.as_str()))
    }

    /// `None` where the machine does not say.
    pub fn numa_node(&self) -> Option<u32> {
        self.system.read(self.file("numa_node"))?.parse().ok()
    }

    pub fn group(&self) -> Option<String> {
        self.system.link(self.file("iommu_group"))
    }

    /// In no-IOMMU mode VFIO makes up a group.
    pub fn has_iommu(&self) -> bool {
        self.group().is_some()
            && self.system.read(self.file("iommu_group/name")).as_deref() != Some("vfio-noiommu")
    }

    pub fn group_file(&self) -> Option<PathBuf> {
        let prefix = if self.has_iommu() { "" } else { "noiommu-" };
        Some(self.system.path(format!("dev/vfio/{prefix}{}", self.group()?)))
    }

    /// A group can be open only once.
    pub fn is_in_use(&self) -> bool {
        self.group_file().is_some_and(|file| {
            fs::File::open(file).is_err_and(|error| error.kind() == ErrorKind::ResourceBusy)
        })
    }

    /// Its interface that a default route leaves by, if any.
    pub fn default_interface(&self) -> Option<String> {
        let device = fs::canonicalize(self.system.path(self.file(""))).ok()?;
        let is_ours = |name: &String| {
            fs::canonicalize(self.system.path("sys/class/net").join(name))
                .is_ok_and(|path| path.starts_with(&device))
        };
        self.system.default_interfaces().into_iter().find(is_ours)
    }

    /// An error, here and below, is a finding and its remedy.
    pub fn check_presence(&self) -> Result<(), (String, String)> {
        let (address, remedy) =
            (&self.address, "set `port.device` to a NIC's address from `lspci -D`".to_owned());
        match self.system.read(self.file("class")) {
            None => Err((format!("there is no PCI device {address}"), remedy)),
            Some(class) if !class.starts_with("0x02") => {
                Err((format!("PCI device {address} is not a NIC"), remedy))
            }
            Some(_) => Ok(()),
        }
    }

    /// The devices at `also_bound` count as bound to VFIO. Returns the group.
    pub fn check_group(&self, also_bound: &[String]) -> Result<String, (String, String)> {
        let address = &self.address;
        let group = self.group().filter(|_| self.has_iommu()).ok_or((
            format!("{address} is in no IOMMU group"),
            format!(
                "turn on VT-d or AMD-Vi in the firmware, boot with `intel_iommu=on iommu=pt`, and reboot. On a machine that has none, use `port.kind = \"xdp\"`, or set `port.unsafe_no_iommu = true`, with which {NO_IOMMU_RISK}"
            ),
        ))?;
        let members = names_in(&self.system.path(self.file("iommu_group/devices")));
        let others = members.iter().filter(|other| *other != address && !also_bound.contains(other));
        let blocking = others.filter_map(|other| {
            let driver = Self::new(self.system, other).driver()?;
            (!HARMLESS_DRIVERS.contains(&driver.as_str())).then(|| format!("{other} ({driver})"))
        });
        match blocking.collect::<Vec<_>>().join(", ") {
            blocking if blocking.is_empty() => Ok(group),
            blocking => Err((
                format!("{address} shares IOMMU group {group} with {blocking}"),
                "unbind those from their drivers, or move the NIC to a slot with ACS".into(),
            )),
        }
    }

    /// Gives it to VFIO, or else to the driver that the kernel would choose.
    pub fn bind(&self, to_vfio: bool) -> Result<()> {
        let address = &self.address;
        ensure!(!self.is_in_use(), "{address} is in use; stop the node or the agent first");
        if to_vfio {
            load_vfio(self.system)?;
        }
        self.system.write(self.file("driver_override"), if to_vfio { VFIO } else { "\n" })?;
        if self.driver().is_some() {
            self.system.write(self.file("driver/unbind"), address)?;
        }
        self.system.write("sys/bus/pci/drivers_probe", address)?;
        if to_vfio && self.driver().as_deref() != Some(VFIO) {
            self.bind(false)?;
            bail!("{VFIO} did not take {address}; `dmesg` says why");
        }
        Ok(())
    }
}
