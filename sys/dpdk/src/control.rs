//! A running device's link, its counters and its resets. One thread uses this, beside those of the queues.

use crate::{
    error::{Error, check, check_if_supported},
    pause::Pause,
    setup::Setup,
    steering::Steering,
};
use dpdk_sys as sys;
use std::{
    ffi::{c_int, c_void},
    sync::atomic::{AtomicBool, Ordering},
    time::Duration,
};

/// A loop that takes longer to leave its queue has hung.
const PAUSE_TIMEOUT: Duration = Duration::from_secs(3);

/// A process has one device.
static WANTS_RESET: AtomicBool = AtomicBool::new(false);

/// It runs on DPDK's interrupt thread, where a reset would deadlock.
extern "C" fn note_reset(_: u16, _: sys::rte_eth_event_type, _: *mut c_void, _: *mut c_void) -> c_int {
    WANTS_RESET.store(true, Ordering::Relaxed);
    0
}

/// Frames that the device has lost. A reset may set them back to zero.
#[derive(Clone, Copy, Debug, Default)]
pub struct Counters {
    /// A receive ring was full, or the driver had no buffer to refill it with.
    pub missed: u64,
    pub receive_errors: u64,
    pub send_errors: u64,
}

pub struct Control {
    setup: Setup,
    pause: Pause,
    steering: Steering,
    is_running: bool,
}

impl Control {
    /// Starts the device.
    ///
    /// # Safety
    /// No thread uses its queues yet, and each will pass a gate of `pause`.
    pub(crate) unsafe fn start(mut setup: Setup, pause: Pause) -> Result<Self, Error> {
        let (port, event) = (setup.plan().port, sys::rte_eth_event_type_RTE_ETH_EVENT_INTR_RESET);
        // SAFETY: the callback ignores its arguments, and the rest is this function's contract.
        let steering = unsafe {
            let registered =
                sys::rte_eth_dev_callback_register(port, event, Some(note_reset), std::ptr::null_mut());
            check("report its resets", registered)?;
            setup.start()?
        };
        Ok(Self { setup, pause, steering, is_running: true })
    }

    pub fn steering(&self) -> Steering {
        self.steering
    }

    /// The sizes that the driver has accepted, for receiving and for sending.
    pub fn rings(&self) -> [u16; 2] {
        [self.setup.plan().rx_ring, self.setup.plan().tx_ring]
    }

    /// The link's speed in Mbps, which is 0 if the driver does not know it. `None` while the link is down.
    pub fn link(&mut self) -> Option<u32> {
        let mut mbps = 0;
        // SAFETY: the port is valid, `mbps` is writable, and no other thread configures the device.
        (self.is_running && unsafe { sys::tailcast_link(self.setup.plan().port, &mut mbps) }).then_some(mbps)
    }

    pub fn counters(&mut self) -> Option<Counters> {
        let mut stats = sys::rte_eth_stats::default();
        // SAFETY: as for `link`.
        let is_read =
            self.is_running && unsafe { sys::rte_eth_stats_get(self.setup.plan().port, &mut stats) } == 0;
        is_read.then_some(Counters {
            missed: stats.imissed + stats.rx_nombuf,
            receive_errors: stats.ierrors,
            send_errors: stats.oerrors,
        })
    }

    /// Whether the driver has asked for a reset, as that of a virtual function does after its host's, or the last one
    /// has failed.
    pub fn needs_reset(&self) -> bool {
        !self.is_running || WANTS_RESET.load(Ordering::Relaxed)
    }

    /// Resets the device and sets it up again. If that fails, its queues stay idle until a later call succeeds.
    pub fn reset(&mut self, wake_queues: impl Fn()) -> Result<(), Error> {
        WANTS_RESET.store(false, Ordering::Relaxed);
        self.is_running = false;
        if !self.pause.begin(wake_queues, PAUSE_TIMEOUT) {
            return Err(Error(
                "a loop does not leave its queue; see that nothing else holds its core".into(),
            ));
        }
        let port = self.setup.plan().port;
        // SAFETY: every queue has left the driver. A device that needs a reset may fail to stop, and is reset anyway.
        self.steering = unsafe {
            if self.steering == Steering::Rules {
                sys::tailcast_forget_rules(port);
            }
            sys::rte_eth_dev_stop(port);
            check_if_supported("reset", sys::rte_eth_dev_reset(port))?;
            self.setup.start()?
        };
        self.is_running = true;
        self.pause.end();
        Ok(())
    }
}
