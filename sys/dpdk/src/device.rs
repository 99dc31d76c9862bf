//! Probing, configuring and starting a device.

use crate::{Error, Queue, af_packet, dma::DmaMap, eal, loans::Loans, memif};
use dpdk_sys as sys;
use std::{ffi::CStr, ffi::c_int, ptr, sync::Arc};

const DESCRIPTORS: u16 = 512;
const POOL_CACHE: u32 = 128;
/// Ethernet header, two VLAN tags and the frame check sequence.
const LINK_OVERHEAD: usize = 26;
/// Drivers that report a 1,518-byte limit while carrying any frame that fits their buffers.
const UNLIMITED_DRIVERS: [&str; 2] = ["net_af_packet", "net_memif"];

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
    /// A CPU that the process may run on. DPDK allocates from its NUMA node unless the device has its own.
    pub cpu: usize,
    /// Further EAL arguments.
    pub eal_args: Vec<String>,
}

/// A started device.
pub struct Device {
    pub mac: [u8; 6],
    pub queues: Vec<Queue>,
    /// Memory taken by packet buffers.
    pub pool_bytes: u64,
}

impl Device {
    /// Starts DPDK and the device. It works once per process.
    pub fn start(config: &DeviceConfig) -> Result<Self, Error> {
        // The EAL pins the thread that starts it, and the caller's later threads would inherit that.
        std::thread::scope(|scope| scope.spawn(|| start(config)).join())
            .unwrap_or_else(|_| Err(Error("DPDK's start-up thread panicked".into())))
    }
}

fn start(config: &DeviceConfig) -> Result<Device, Error> {
    let (device, frame) = match (config.device.as_str(), usize::from(config.mtu) + LINK_OVERHEAD) {
        (device, _) if af_packet::names(device) => af_packet::complete(device, config.mtu, config.queues),
        (device, frame) if memif::names(device) => (memif::complete(device, frame)?, frame),
        (device, frame) => (device.into(), frame),
    };
    eal::start(eal_args(config, &device))?;
    // SAFETY: the EAL is running.
    let port = unsafe { sys::rte_eth_find_next(0) };
    if u32::from(port) >= sys::RTE_MAX_ETHPORTS {
        return Err(Error(format!(
            "DPDK found no device for `{device}`. Check the address or interface name, that a PCI device is \
             bound to vfio-pci, and that its driver (librte-net-*) is installed"
        )));
    }
    let memif_room = memif::names(&device).then(|| memif::room_for_loans(&device));
    let may_lend = config.mtu >= LEAST_MTU_FOR_LOANS && memif_room != Some(None);
    let access = configure(port, config, may_lend)?;
    // Drivers round a buffer's size down, e1000 to a power of two, and split a frame that does not fit the rest.
    let room =
        frame.next_power_of_two().max(2048).max(memif_room.flatten().filter(|_| may_lend).unwrap_or(0));
    let (pool, pool_bytes) = set_up_queues(port, config.queues, room)?;
    let mut mac = sys::rte_ether_addr::default();
    // SAFETY: `port` is configured, every queue is set up, and `mac` is writable.
    unsafe {
        check("start", sys::rte_eth_dev_start(port))?;
        check("report its MAC address", sys::rte_eth_macaddr_get(port, &mut mac))?;
    }
    let mut sockets = af_packet::sockets().into_iter();
    // SAFETY: the device is started, each queue index is handed out once, and the pool's buffers hold `room`.
    let queue = |queue| unsafe { Queue::new(port, queue, pool, room, sockets.next(), access.for_queue()) };
    Ok(Device { mac: mac.addr_bytes, queues: (0..config.queues).map(queue).collect(), pool_bytes })
}

fn eal_args(config: &DeviceConfig, device: &str) -> Vec<String> {
    let lcores = format!("--lcores=0@{}", config.cpu);
    let mut args = vec!["tailcast", "--in-memory", "--no-telemetry", "--log-level=warning", &lcores];
    if device.starts_with("net_") {
        args.extend(["--no-pci", "--vdev", device]);
    } else {
        args.extend(["--allow", device]);
    }
    args.into_iter().map(String::from).chain(config.eal_args.iter().cloned()).collect()
}

fn configure(port: u16, config: &DeviceConfig, may_lend: bool) -> Result<LoanAccess, Error> {
    let mut info = sys::rte_eth_dev_info::default();
    // SAFETY: `port` is valid. On success `driver_name` points at the driver's static name.
    let driver = unsafe {
        check("describe itself", sys::rte_eth_dev_info_get(port, &mut info))?;
        CStr::from_ptr(info.driver_name).to_string_lossy()
    };
    let most = info.max_rx_queues.min(info.max_tx_queues);
    if config.queues > most {
        return Err(Error(format!(
            "{driver} has {most} queue pairs for {} cores; list fewer cores",
            config.queues
        )));
    }
    let mut conf = sys::rte_eth_conf::default();
    if !UNLIMITED_DRIVERS.contains(&driver.as_ref()) {
        if config.mtu > info.max_mtu {
            return Err(Error(format!(
                "{driver} takes an MTU of {} at most; lower `port.mtu`",
                info.max_mtu
            )));
        }
        conf.rxmode.mtu = config.mtu.into();
    }
    // SAFETY: returns a constant.
    let hashes = unsafe { sys::tailcast_rss_udp() } & info.flow_type_rss_offloads;
    if config.queues > 1 && hashes != 0 {
        conf.rxmode.mq_mode = sys::rte_eth_rx_mq_mode_RTE_ETH_MQ_RX_RSS;
        conf.rx_adv_conf.rss_conf.rss_hf = hashes;
    }
    // SAFETY: these return constants, once the EAL is running.
    let (segments, is_virtual) = unsafe { (sys::tailcast_tx_multi_segs(), sys::tailcast_iova_is_virtual()) };
    let access = match () {
        _ if info.tx_offload_capa & segments == 0 || !may_lend => LoanAccess::None,
        _ if UNLIMITED_DRIVERS.contains(&driver.as_ref()) => LoanAccess::Processor,
        _ if is_virtual && !config.device.starts_with("net_") => {
            // SAFETY: the device is probed, and its addresses are virtual.
            LoanAccess::Dma(unsafe { DmaMap::new(info.device) }.into())
        }
        _ => LoanAccess::None,
    };
    conf.txmode.offloads = if matches!(access, LoanAccess::None) { 0 } else { segments };
    // SAFETY: `port` is valid and DPDK copies `conf`.
    check(&format!("take an MTU of {} and {} queues", config.mtu, config.queues), unsafe {
        sys::rte_eth_dev_configure(port, config.queues, config.queues, &conf)
    })?;
    Ok(access)
}

fn set_up_queues(port: u16, queues: u16, room: usize) -> Result<(*mut sys::rte_mempool, u64), Error> {
    let size = u16::try_from(room + sys::RTE_PKTMBUF_HEADROOM as usize)
        .map_err(|_| Error(format!("frames of {room} bytes do not fit a DPDK buffer; use smaller frames")))?;
    let mut rx = DESCRIPTORS;
    let mut tx = DESCRIPTORS;
    // SAFETY: `port` is configured with `queues` queue pairs. Null selects the driver's default queue settings,
    // and the pool is checked before use and never freed.
    unsafe {
        check("size its rings", sys::rte_eth_dev_adjust_nb_rx_tx_desc(port, &mut rx, &mut tx))?;
        let socket = sys::rte_eth_dev_socket_id(port);
        let count = u32::from(queues) * (u32::from(rx) + u32::from(tx) + 4 * POOL_CACHE);
        let bytes = u64::from(count) * u64::from(size);
        let pool = sys::rte_pktmbuf_pool_create(c"tailcast".as_ptr(), count, POOL_CACHE, 0, size, socket);
        if pool.is_null() {
            let cause = eal::last_error();
            let mib = bytes >> 20;
            return Err(Error(format!(
                "no room for {mib} MiB of packet buffers ({cause}); raise vm.nr_hugepages"
            )));
        }
        for queue in 0..queues {
            check(
                "set up a queue",
                sys::rte_eth_rx_queue_setup(port, queue, rx, socket as u32, ptr::null(), pool),
            )?;
            check(
                "set up a queue",
                sys::rte_eth_tx_queue_setup(port, queue, tx, socket as u32, ptr::null()),
            )?;
        }
        Ok((pool, bytes))
    }
}

fn check(what: &str, result: c_int) -> Result<(), Error> {
    if result < 0 {
        let cause = eal::describe(result);
        return Err(Error(format!(
            "the DPDK device failed to {what} ({cause}); check `port.device`, and lower `port.mtu`"
        )));
    }
    Ok(())
}
