//! The capabilities that a port needs beyond the right to open its device.

use super::system::{System, names_in};

/// Where `systemctl edit` and the installer put their changes to the node's unit.
const DROP_INS: &str = "etc/systemd/system/tailcast.service.d";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Capability {
    pub name: &'static str,
    bit: u32,
}

impl Capability {
    pub const NET_ADMIN: Self = Self { name: "CAP_NET_ADMIN", bit: 12 };
    pub const NET_RAW: Self = Self { name: "CAP_NET_RAW", bit: 13 };
    pub const SYS_RAWIO: Self = Self { name: "CAP_SYS_RAWIO", bit: 17 };
    pub const SYS_ADMIN: Self = Self { name: "CAP_SYS_ADMIN", bit: 21 };
    pub const BPF: Self = Self { name: "CAP_BPF", bit: 39 };

    pub fn is_held(self, system: &System) -> bool {
        let held = system.capabilities().unwrap_or(0);
        let holds = |capability: Self| held >> capability.bit & 1 == 1;
        holds(self) || (self == Self::BPF && holds(Self::SYS_ADMIN))
    }

    pub fn is_granted_to_service(self, system: &System) -> bool {
        let grants =
            |line: &str| line.trim_start().starts_with("AmbientCapabilities") && line.contains(self.name);
        let files = names_in(&system.path(DROP_INS)).into_iter().filter(|file| file.ends_with(".conf"));
        files
            .filter_map(|file| system.read(format!("{DROP_INS}/{file}")))
            .any(|text| text.lines().any(grants))
    }
}
