//! What is known of the device under a node's ports. A thread of its own asks the driver, so that no loop waits for it.

use std::{
    io,
    sync::{
        Arc, Mutex, MutexGuard, PoisonError,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    task::Waker,
    time::Duration,
};

const LOOK_EVERY: Duration = Duration::from_millis(250);

#[derive(Clone, Debug, Default)]
pub struct DeviceReport {
    /// An interface's name, or `port.device`.
    pub name: String,
    pub driver: String,
    pub is_up: bool,
    pub speed_mbps: Option<u32>,
    /// Whether the kernel keeps using it.
    pub is_shared: bool,
    /// How a datagram comes to its loop: by `sockets`, flow `rules`, `rss`, or by a `handover` between loops.
    pub steering: &'static str,
    pub offloads_checksums: bool,
    /// For receiving and for sending.
    pub rings: Option<[u16; 2]>,
    /// What the kernel has granted a UDP socket for receiving.
    pub socket_buffer_bytes: Option<u64>,
    pub packet_pool_bytes: u64,
    pub can_reset: bool,
    /// What keeps it from working whatever its link does, with a remedy.
    pub failure: Option<String>,
    pub counters: DeviceCounters,
}

/// Totals since the port was opened.
#[derive(Clone, Copy, Debug, Default)]
pub struct DeviceCounters {
    pub(crate) missed: u64,
    pub(crate) receive_errors: u64,
    pub(crate) send_errors: u64,
    pub(crate) resets: u64,
    link_losses: u64,
    events: [u64; EVENTS],
}

/// What the loops count, away from the usual path of a datagram.
#[derive(Clone, Copy)]
pub(crate) enum Event {
    HandedOver,
    OtherVlan,
    BadChecksum,
    AddressConflict,
    ThroughKernel,
}

const EVENTS: usize = Event::ThroughKernel as usize + 1;

impl DeviceCounters {
    /// Each name is a released metric. Its help follows it.
    pub fn named(&self) -> [(&'static str, &'static str, u64); 10] {
        let event = |event: Event| self.events[event as usize];
        [
            (
                "missed",
                "Frames that were lost because a receive ring or a socket's buffer was full.",
                self.missed,
            ),
            ("receive_errors", "Frames that a DPDK device received damaged.", self.receive_errors),
            ("send_errors", "Frames that a DPDK device failed to send.", self.send_errors),
            ("resets", "Times that a DPDK device was reset and set up again.", self.resets),
            ("link_losses", "Times that the link went down.", self.link_losses),
            (
                "handed_over",
                "Datagrams that reached one loop and were copied to another.",
                event(Event::HandedOver),
            ),
            (
                "other_vlan",
                "Frames that were dropped because their VLAN is not the port's.",
                event(Event::OtherVlan),
            ),
            (
                "bad_checksums",
                "Datagrams that were dropped for their UDP checksum.",
                event(Event::BadChecksum),
            ),
            (
                "address_conflicts",
                "Times that another host claimed the port's address.",
                event(Event::AddressConflict),
            ),
            (
                "through_kernel",
                "Datagrams that a port on a shared NIC sent or received by the kernel's stack.",
                event(Event::ThroughKernel),
            ),
        ]
    }
}

/// Shared by a node's ports, the thread that watches their device, and whoever reports on it.
#[derive(Default)]
pub struct DeviceMonitor {
    latest: Mutex<DeviceReport>,
    events: [AtomicU64; EVENTS],
    times_up: AtomicU64,
    is_reset_asked: AtomicBool,
}

impl DeviceMonitor {
    /// `look` brings the report up to date, and is told whether an operator has asked for a reset. It is called for as
    /// long as the monitor lives. The `loops` are woken when the link comes up.
    pub(crate) fn start(
        report: DeviceReport,
        loops: &[Waker],
        mut look: impl FnMut(&mut DeviceReport, bool) + Send + 'static,
    ) -> io::Result<Arc<Self>> {
        let monitor = Arc::new(Self { latest: report.into(), ..Self::default() });
        monitor.update(&mut look);
        let (watched, loops) = (Arc::downgrade(&monitor), loops.to_vec());
        std::thread::Builder::new().name("nic".into()).spawn(move || {
            while let Some(has_come_up) = watched.upgrade().map(|monitor| monitor.update(&mut look)) {
                loops.iter().filter(|_| has_come_up).for_each(Waker::wake_by_ref);
                std::thread::sleep(LOOK_EVERY);
            }
        })?;
        Ok(monitor)
    }

    fn latest(&self) -> MutexGuard<'_, DeviceReport> {
        self.latest.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Returns whether the link has come up. The lock is not held meanwhile, since a reset takes seconds.
    fn update(&self, look: &mut impl FnMut(&mut DeviceReport, bool)) -> bool {
        let mut report = self.latest().clone();
        let (was_up, resets) = (report.is_up, report.counters.resets);
        look(&mut report, self.is_reset_asked.swap(false, Relaxed));
        if was_up && !report.is_up {
            report.counters.link_losses += 1;
            tracing::warn!("the link of {} is down", report.name);
        } else if !was_up && report.is_up && report.counters.link_losses > 0 {
            tracing::info!("the link of {} is up again", report.name);
        }
        let has_come_up = report.is_up && (!was_up || resets != report.counters.resets);
        self.times_up.fetch_add(has_come_up.into(), Relaxed);
        *self.latest() = report;
        has_come_up
    }

    pub fn report(&self) -> DeviceReport {
        let mut report = self.latest().clone();
        report.counters.events = self.events.each_ref().map(|count| count.load(Relaxed));
        report
    }

    /// The reset follows shortly. Returns false if the device is not one that can be reset.
    pub fn ask_for_reset(&self) -> bool {
        self.is_reset_asked.store(true, Relaxed);
        self.latest().can_reset
    }

    pub(crate) fn count(&self, event: Event, times: u64) {
        if times > 0 {
            self.events[event as usize].fetch_add(times, Relaxed);
        }
    }

    /// How often the link has come up.
    pub(crate) fn times_up(&self) -> u64 {
        self.times_up.load(Relaxed)
    }

    #[cfg(test)]
    pub(crate) fn set_link(&self, is_up: bool) {
        self.update(&mut |report, _| report.is_up = is_up);
    }
}
