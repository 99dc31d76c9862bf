//! Reads a DPDK device's link and counters, and resets it when that is called for.

use crate::{host::Host, monitor::DeviceReport};
use std::task::Waker;
use tailcast_dpdk::{Control, Counters, Steering};

pub(super) struct Watch {
    control: Control,
    /// The kernel's interface under a virtual device, whose driver would always say that its link is up.
    interface: Option<(Host, u32)>,
    loops: Vec<Waker>,
    last: Counters,
}

impl Watch {
    pub fn new(control: Control, interface: Option<u32>, loops: &[Waker]) -> Self {
        let interface = interface.and_then(|index| Some((Host::open().ok()?, index)));
        Self { control, interface, loops: loops.into(), last: Counters::default() }
    }

    pub fn look(&mut self, report: &mut DeviceReport, is_reset_asked: bool) {
        self.count(report);
        if report.can_reset && (is_reset_asked || self.control.needs_reset()) {
            self.reset(report);
        }
        let speed = self.control.link();
        report.is_up = match &mut self.interface {
            Some((host, index)) => host.interface(*index).is_some_and(|interface| interface.is_up),
            None => speed.is_some(),
        };
        report.speed_mbps = speed.filter(|mbps| *mbps > 0 && report.can_reset);
        report.steering = match self.control.steering() {
            Steering::Rules => "rules",
            Steering::Hash => "rss",
            Steering::None => "handover",
        };
    }

    fn count(&mut self, report: &mut DeviceReport) {
        let Some(now) = self.control.counters() else { return };
        let last = std::mem::replace(&mut self.last, now);
        // A count that has fallen has begun again at zero.
        let growth =
            |count: fn(&Counters) -> u64| count(&now).checked_sub(count(&last)).unwrap_or(count(&now));
        report.counters.missed += growth(|counters| counters.missed);
        report.counters.receive_errors += growth(|counters| counters.receive_errors);
        report.counters.send_errors += growth(|counters| counters.send_errors);
    }

    fn reset(&mut self, report: &mut DeviceReport) {
        let wake = || self.loops.iter().for_each(Waker::wake_by_ref);
        let failure = self.control.reset(wake).err();
        let failure = failure.map(|why| format!("{} needs a reset, which fails so far: {why}", report.name));
        match &failure {
            None => {
                report.counters.resets += 1;
                tracing::warn!("{} has been reset", report.name);
            }
            Some(why) if failure != report.failure => tracing::error!("{why}"),
            Some(_) => {}
        }
        report.failure = failure;
    }
}
