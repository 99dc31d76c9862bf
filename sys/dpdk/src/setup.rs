//! The calls that take a device from probed to running. They are made again after a reset.

use crate::{
    driver::Driver,
    error::{Error, check, check_if_supported, last_error},
    steering::{Destination, Steering},
};
use dpdk_sys as sys;
use std::{net::IpAddr, ptr};

const POOL_CACHE: u32 = 128;
const ANY_SOCKET: i32 = -1;

/// What the device is to be.
pub(crate) struct Plan {
    pub port: u16,
    pub driver: Driver,
    pub conf: sys::rte_eth_conf,
    pub mac: [u8; 6],
    /// `None` if the MTU is the host's to set.
    pub mtu: Option<u16>,
    pub queues: u16,
    pub rx_ring: u16,
    pub tx_ring: u16,
    /// What each buffer holds.
    pub room: usize,
    pub destination: Destination,
    pub is_isolated: bool,
}

pub(crate) struct Setup {
    plan: Plan,
    pool: *mut sys::rte_mempool,
    pool_bytes: u64,
    socket: i32,
}

// SAFETY: the pool is thread-safe and never freed, and `conf` holds no pointer but null.
unsafe impl Send for Setup {}

impl Setup {
    /// Makes the pool, on the NIC's NUMA node if that has the pages.
    ///
    /// # Safety
    /// `plan.port` is a probed device, and this is its only `Setup`.
    pub unsafe fn new(mut plan: Plan) -> Result<Self, Error> {
        let size = u16::try_from(plan.room + sys::RTE_PKTMBUF_HEADROOM as usize).map_err(|_| {
            Error(format!("frames of {} bytes do not fit a DPDK buffer; use smaller frames", plan.room))
        })?;
        // SAFETY: the port is valid.
        let own_socket = unsafe {
            let sized =
                sys::rte_eth_dev_adjust_nb_rx_tx_desc(plan.port, &mut plan.rx_ring, &mut plan.tx_ring);
            check("size its rings", sized)?;
            sys::rte_eth_dev_socket_id(plan.port)
        };
        let rings =
            u32::from(plan.rx_ring) + u32::from(plan.tx_ring) + plan.driver.extra_buffers(plan.rx_ring);
        let count = u32::from(plan.queues) * (rings + 4 * POOL_CACHE);
        let pool_bytes = u64::from(count) * u64::from(size);
        for socket in [own_socket, ANY_SOCKET] {
            // SAFETY: the EAL is running, and the name is a C string.
            let pool = unsafe {
                sys::rte_pktmbuf_pool_create(c"tailcast".as_ptr(), count, POOL_CACHE, 0, size, socket)
            };
            if !pool.is_null() {
                return Ok(Self { plan, pool, pool_bytes, socket });
            }
        }
        Err(Error(format!(
            "no room for {} MiB of packet buffers ({}); reserve hugepages with `tailcast host prepare`, or lower \
             `port.rx_ring` and `port.tx_ring`",
            pool_bytes >> 20,
            last_error()
        )))
    }

    pub fn plan(&self) -> &Plan {
        &self.plan
    }

    pub fn pool(&self) -> (*mut sys::rte_mempool, u64) {
        (self.pool, self.pool_bytes)
    }

    /// # Safety
    /// The device is stopped, and no thread uses its queues.
    pub unsafe fn start(&mut self) -> Result<Steering, Error> {
        let Plan { port, ref driver, ref conf, ref mac, mtu, queues, destination, is_isolated, .. } =
            self.plan;
        let socket = self.socket as u32;
        // SAFETY: the port is valid and stopped, and DPDK copies `conf`. Null selects the driver's default queue
        // settings, and the pool is never freed.
        unsafe {
            let isolate = || check("leave the host its frames", sys::tailcast_isolate(port));
            if is_isolated && !driver.is_tap() {
                isolate()?;
            }
            check(
                &format!("take its MTU and {queues} queues"),
                sys::rte_eth_dev_configure(port, queues, queues, conf),
            )?;
            // ENA, gve and mlx4 tell the device its MTU only here.
            if let Some(mtu) = mtu {
                check_if_supported(&format!("take an MTU of {mtu}"), sys::rte_eth_dev_set_mtu(port, mtu))?;
            }
            for queue in 0..queues {
                let rx = sys::rte_eth_rx_queue_setup(
                    port,
                    queue,
                    self.plan.rx_ring,
                    socket,
                    ptr::null(),
                    self.pool,
                );
                check("set up a queue", rx)?;
                let tx = sys::rte_eth_tx_queue_setup(port, queue, self.plan.tx_ring, socket, ptr::null());
                check("set up a queue", tx)?;
            }
            if is_isolated && driver.is_tap() {
                isolate()?;
            }
            check("start", sys::rte_eth_dev_start(port))?;
            if !is_isolated {
                self.open_filters()?;
            }
            destination.steer(port, queues, is_isolated.then_some(mac))
        }
    }

    /// Lets in the frames of our VLAN, and the multicast frames of neighbour discovery.
    ///
    /// # Safety
    /// The device is started.
    unsafe fn open_filters(&self) -> Result<(), Error> {
        let Plan { port, ref conf, destination, .. } = self.plan;
        if let Some(vlan) =
            destination.vlan.filter(|_| conf.rxmode.offloads & sys::TAILCAST_RX_VLAN_FILTER != 0)
        {
            // SAFETY: the port is valid.
            let result = unsafe { sys::rte_eth_dev_vlan_filter(port, vlan, 1) };
            check_if_supported(&format!("join VLAN {vlan}"), result)?;
        }
        let IpAddr::V6(address) = destination.address else { return Ok(()) };
        let [.., a, b, c] = address.octets();
        let mut groups = [[0x33, 0x33, 0, 0, 0, 1], [0x33, 0x33, 0xff, a, b, c]]
            .map(|addr_bytes| sys::rte_ether_addr { addr_bytes });
        // SAFETY: the port is valid, and the driver copies the addresses.
        unsafe {
            // A virtual function may be allowed a list and not all.
            match sys::rte_eth_dev_set_mc_addr_list(port, groups.as_mut_ptr(), groups.len() as u32) {
                0 => Ok(()),
                _ => check_if_supported("receive multicast", sys::rte_eth_allmulticast_enable(port)),
            }
        }
    }
}
