//! What each kind of port needs of the kernel and of the process.

use super::finding::{Finding, Level};
use crate::host::{Capability, Needs, Nic, System};
use tailcast_config::{Config, PortKind, units::size};
use tailcast_net::{ENOUGH_SOCKET_BUFFER_BYTES, xdp};
use tailcast_service::ports::raise_buffer_limits;

/// The capabilities, and what else the unit's sandbox must allow.
fn rights(system: &System, config: &Config, needs: &Needs) -> (&'static [Capability], &'static str) {
    let device = config.port.device.as_deref().unwrap_or_default();
    let is_bifurcated = needs.nics.iter().any(|nic| !Nic::new(system, nic).needs_vfio());
    match () {
        () if config.port.kind == PortKind::Xdp => (
            &[Capability::NET_ADMIN, Capability::NET_RAW, Capability::BPF],
            ", `RestrictAddressFamilies=AF_XDP`, `SystemCallFilter=bpf`",
        ),
        () if is_bifurcated => (&[Capability::NET_ADMIN, Capability::NET_RAW], ""),
        // Starting the device sets its interface's flags.
        () if device.starts_with("net_af_packet") => {
            (&[Capability::NET_ADMIN, Capability::NET_RAW], ", `RestrictAddressFamilies=AF_PACKET`")
        }
        () if needs.nics.iter().any(|nic| needs.is_without_iommu(&Nic::new(system, nic))) => {
            (&[Capability::SYS_RAWIO, Capability::SYS_ADMIN], "")
        }
        () => (&[], ""),
    }
}

/// The package's config is run by its service, whoever runs the doctor.
pub fn capabilities(system: &System, config: &Config, needs: &Needs) -> Option<Finding> {
    let (needed, sandbox) = Some(rights(system, config, needs)).filter(|(needed, _)| !needed.is_empty())?;
    let names = |keep: &dyn Fn(Capability) -> bool| {
        needed
            .iter()
            .filter(|capability| keep(**capability))
            .map(|capability| capability.name)
            .collect::<Vec<_>>()
            .join(" ")
    };
    let all = names(&|_| true);
    let by_service = config.is_packaged() && system.path("lib/systemd/system/tailcast.service").exists();
    let missing = names(&|capability| match by_service {
        true => !capability.is_granted_to_service(system),
        false => !capability.is_held(system),
    });
    Some(match (missing.is_empty(), by_service) {
        (true, _) => Finding::ok("capabilities", format!("the port has {all}")),
        // The unit may have been changed in another way, such as to run as root.
        (false, true) => Finding::warning(
            "capabilities",
            format!("the port needs {missing}, which no drop-in grants the service"),
            format!(
                "run `systemctl edit tailcast`, and add under [Service] `CapabilityBoundingSet={all}`{sandbox} and `AmbientCapabilities={all}`"
            ),
        ),
        (false, false) => Finding::failure(
            "capabilities",
            format!("the port needs {missing}, which this process lacks"),
            "run the node as root, or grant them with AmbientCapabilities in its unit",
        ),
    })
}

pub fn xdp_interface(config: &Config) -> Option<Finding> {
    (config.port.kind == PortKind::Xdp).then(|| {
        match xdp::interface_for(config.port_address().ip(), config.mtu()) {
            Ok((interface, _)) => {
                Finding::ok("xdp", format!("the port shares {} with the host", interface.name))
            }
            Err(error) => {
                Finding::of_error("xdp", Level::Failure, &error.to_string(), "check the `port` keys")
            }
        }
    })
}

pub fn socket_buffers(system: &System, config: &Config) -> Option<Finding> {
    let limit = |name| system.read(format!("proc/sys/net/core/{name}"))?.parse::<u64>().ok();
    let least = limit("rmem_max")?.min(limit("wmem_max")?);
    (config.port.kind == PortKind::Kernel).then(|| match least >= ENOUGH_SOCKET_BUFFER_BYTES {
        true => Finding::ok("buffers", format!("a socket may have {}", size(least))),
        false => Finding::warning(
            "buffers",
            format!("a socket may have only {} without CAP_NET_ADMIN, so bursts are lost", size(least)),
            raise_buffer_limits(),
        ),
    })
}
