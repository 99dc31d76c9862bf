//! Probing a device, and choosing its settings.

use crate::{
    af_packet,
    control::Control,
    dma::DmaMap,
    driver::Driver,
    eal,
    error::{Error, check},
    loans::Loans,
    memif, pause,
    queue::{Common, Offload, Queue},
    setup::{Plan, Setup},
    steering::Destination,
};
use dpdk_sys as sys;
use std::{ffi::CStr, sync::Arc};

/// Ethernet header, two VLAN tags and the frame check sequence.
const LINK_OVERHEAD: usize = 26;

/// With a smaller MTU a chunk takes several frames, and lending it would save little. Frames of several segments would
/// still cost some drivers their vector code.
const LEAST_MTU_FOR_LOANS: u16 = 4200;

/// How a driver can send memory that is not DPDK's.
enum LoanAccess {
    None,
    /// It copies each segment of a frame with the processor.
    Processor,
    Dma(Arc<DmaMap>),
}

impl LoanAccess {
    fn for_queue(&self) -> Option<Loans> {
        match self {
            Self::None => None,
            Self::Processor => Some(Loans::new(None)),
            Self::Dma(map) => Some(Loans::new(Some(map.clone()))),
        }
    }
}

/// What to start.
#[derive(Clone, Debug)]
pub struct DeviceConfig {
    /// A PCI address such as `0000:3b:00.0`, or a virtual device such as `net_af_packet0,iface=eth1`.
    pub device: String,
    pub mtu: u16,
    pub queues: u16,
    /// Descriptors in each ring. The driver may round them to what it can have.
    pub rx_ring: u16,
    pub tx_ring: u16,
    /// Whether the device fills in and checks UDP checksums, if it can.
    pub offloads_checksums: bool,
    /// A CPU that the process may run on. DPDK allocates from its NUMA node unless the device has its own.
    pub cpu: usize,
    /// Further EAL arguments.
    pub eal_args: Vec<String>,
}

impl DeviceConfig {
    pub fn is_virtual(&self) -> bool {
        self.device.starts_with("net_")
    }
}

/// A device that DPDK has found.
#[derive(Clone, Debug)]
pub struct Probed {
    pub driver: String,
    pub mac: [u8; 6],
    /// The index of the kernel's interface, if the driver works through one.
    pub interface: Option<u32>,
    /// Whether it can be isolated. If it is not, DPDK takes the frames of the kernel's interface too.
    pub is_bifurcated: bool,
}

/// A started device.
pub struct Device {
    pub probed: Probed,
    pub queues: Vec<Queue>,
    pub control: Control,
    /// Memory taken by packet buffers.
    pub pool_bytes: u64,
}

impl Device {
    /// Starts DPDK and the device. It works once per process. An isolated device gets only the datagrams of
    /// its `destination`, and leaves all other frames to the kernel.
    pub fn start(
        config: &DeviceConfig,
        destination: Destination,
        should_isolate: impl FnOnce(&Probed) -> Result<bool, Error> + Send,
    ) -> Result<Self, Error> {
        // The EAL pins the thread that starts it, and the caller's later threads would inherit that.
        std::thread::scope(|scope| scope.spawn(|| start(config, destination, should_isolate)).join())
            .unwrap_or_else(|_| Err(Error("DPDK's start-up thread panicked".into())))
    }
}

fn start(
    config: &DeviceConfig,
    destination: Destination,
    should_isolate: impl FnOnce(&Probed) -> Result<bool, Error>,
) -> Result<Device, Error> {
    let &DeviceConfig { mtu, queues, rx_ring, tx_ring, .. } = config;
    let (device, frame) = match (config.device.as_str(), usize::from(mtu) + LINK_OVERHEAD) {
        (device, _) if af_packet::names(device) => af_packet::complete(device, mtu, queues, rx_ring),
        (device, frame) if memif::names(device) => (memif::complete(device, frame)?, frame),
        (device, frame) => (device.into(), frame),
    };
    eal::start(eal_args(config, &device))?;
    let (port, info, probed) = probe(&device)?;
    let (driver, is_isolated) = (Driver::new(&probed.driver), should_isolate(&probed)?);
    let memif_room = memif::names(&device).then(|| memif::room_for_loans(&device));
    let may_lend = mtu >= LEAST_MTU_FOR_LOANS && memif_room != Some(None);
    let access = if may_lend { loan_access(config, &driver, &info) } else { LoanAccess::None };
    let room = driver.room_for(frame).max(memif_room.flatten().filter(|_| may_lend).unwrap_or(0));
    let mut conf = configuration(config, &driver, &info)?;
    if !matches!(access, LoanAccess::None) {
        conf.txmode.offloads |= sys::TAILCAST_TX_SEGMENTS;
    }
    if destination.vlan.is_some() && !is_isolated {
        conf.rxmode.offloads |= info.rx_offload_capa & sys::TAILCAST_RX_VLAN_FILTER;
    }
    let offload = (conf.txmode.offloads & sys::TAILCAST_TX_CHECKSUM != 0).then_some(Offload {
        link_bytes: if destination.vlan.is_some() { 18 } else { 14 },
        is_ipv6: destination.address.is_ipv6(),
    });
    // For the others, the call would change an interface that the host uses.
    let mtu = (!config.is_virtual() && !is_isolated).then_some(mtu);
    let mac = probed.mac;
    let plan =
        Plan { port, driver, conf, mac, mtu, queues, rx_ring, tx_ring, room, destination, is_isolated };
    let (pause, gates) = pause::for_queues(queues.into());
    // SAFETY: the EAL starts once, so this is the device's only set-up.
    let setup = unsafe { Setup::new(plan) }?;
    let (pool, pool_bytes) = setup.pool();
    // SAFETY: the queues are made below, each with its gate.
    let control = unsafe { Control::start(setup, pause) }?;
    let (common, mut sockets) = (Common { port, pool, room, offload }, af_packet::sockets().into_iter());
    // SAFETY: the device is started, each queue index is handed out once, and the pool's buffers hold `room`.
    let queue =
        |(index, gate)| unsafe { Queue::new(common, index, gate, sockets.next(), access.for_queue()) };
    Ok(Device { probed, queues: (0..).zip(gates).map(queue).collect(), control, pool_bytes })
}

fn eal_args(config: &DeviceConfig, device: &str) -> Vec<String> {
    let lcores = format!("--lcores=0@{}", config.cpu);
    let mut args = vec!["tailcast", "--in-memory", "--no-telemetry", "--log-level=warning", &lcores];
    if config.is_virtual() {
        args.extend(["--no-pci", "--vdev", device]);
    } else {
        args.extend(["--allow", device]);
    }
    args.into_iter().map(String::from).chain(config.eal_args.iter().cloned()).collect()
}

fn probe(device: &str) -> Result<(u16, sys::rte_eth_dev_info, Probed), Error> {
    // SAFETY: the EAL is running.
    let port = unsafe { sys::rte_eth_find_next(0) };
    if u32::from(port) >= sys::RTE_MAX_ETHPORTS {
        return Err(Error(format!(
            "DPDK found no device for `{device}`. Check the address or interface name, that a PCI device is \
             bound to vfio-pci, and that its driver (librte-net-*) is installed"
        )));
    }
    let mut info = sys::rte_eth_dev_info::default();
    let mut mac = sys::rte_ether_addr::default();
    // SAFETY: `port` is valid, and both are writable. On success `driver_name` points at the driver's static name.
    let driver = unsafe {
        check("describe itself", sys::rte_eth_dev_info_get(port, &mut info))?;
        check("report its MAC address", sys::rte_eth_macaddr_get(port, &mut mac))?;
        CStr::from_ptr(info.driver_name).to_string_lossy().into_owned()
    };
    let is_bifurcated = Driver::new(&driver).is_bifurcated(device);
    let interface = Some(info.if_index).filter(|index| *index != 0);
    Ok((port, info, Probed { driver, mac: mac.addr_bytes, interface, is_bifurcated }))
}

fn configuration(
    config: &DeviceConfig,
    driver: &Driver,
    info: &sys::rte_eth_dev_info,
) -> Result<sys::rte_eth_conf, Error> {
    let name = driver.name();
    let most = info.max_rx_queues.min(info.max_tx_queues);
    if config.queues > most {
        return Err(Error(format!(
            "{name} has {most} queue pairs for {} cores; list fewer cores",
            config.queues
        )));
    }
    let mut conf = sys::rte_eth_conf::default();
    if !driver.copies_frames() {
        if config.mtu > info.max_mtu {
            return Err(Error(format!("{name} takes an MTU of {} at most; lower `port.mtu`", info.max_mtu)));
        }
        conf.rxmode.mtu = config.mtu.into();
    }
    let hashes = sys::TAILCAST_RSS_ALL & info.flow_type_rss_offloads;
    if config.queues > 1 && hashes != 0 {
        conf.rxmode.mq_mode = sys::rte_eth_rx_mq_mode_RTE_ETH_MQ_RX_RSS;
        conf.rx_adv_conf.rss_conf.rss_hf = hashes;
    }
    if config.offloads_checksums {
        conf.rxmode.offloads = info.rx_offload_capa & sys::TAILCAST_RX_CHECKSUM;
        conf.txmode.offloads = info.tx_offload_capa & sys::TAILCAST_TX_CHECKSUM;
    }
    Ok(conf)
}

fn loan_access(config: &DeviceConfig, driver: &Driver, info: &sys::rte_eth_dev_info) -> LoanAccess {
    // SAFETY: it returns a constant, once the EAL is running.
    let has_virtual_addresses = unsafe { sys::tailcast_iova_is_virtual() };
    match () {
        () if info.tx_offload_capa & sys::TAILCAST_TX_SEGMENTS == 0 => LoanAccess::None,
        () if driver.copies_frames() => LoanAccess::Processor,
        () if has_virtual_addresses && !config.is_virtual() => {
            // SAFETY: the device is probed, and its addresses are virtual.
            LoanAccess::Dma(unsafe { DmaMap::new(info.device) }.into())
        }
        () => LoanAccess::None,
    }
}
