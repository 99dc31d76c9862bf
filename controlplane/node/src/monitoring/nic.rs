//! The device under the node's port, in its status and its metrics.

use tailcast_api::NicStatus;
use tailcast_net::DeviceReport;
use tailcast_service::exposition::Exposition;

pub fn status(report: &DeviceReport) -> NicStatus {
    NicStatus {
        name: report.name.clone(),
        driver: report.driver.clone(),
        is_up: report.is_up,
        speed_mbps: report.speed_mbps,
        is_shared: report.is_shared,
        steering: report.steering.into(),
        offloads_checksums: report.offloads_checksums,
        rx_ring: report.rings.map(|[rx, _]| rx),
        tx_ring: report.rings.map(|[_, tx]| tx),
        socket_buffer_bytes: report.socket_buffer_bytes,
        counters: report.counters.named().map(|(name, _, count)| (name.into(), count)).into(),
    }
}

pub fn problems(report: &DeviceReport) -> Vec<String> {
    let name = &report.name;
    let down = || format!("the link of {name} is down; check its cable and its port on the switch");
    report.failure.clone().or_else(|| (!report.is_up).then(down)).into_iter().collect()
}

pub fn metrics(out: &mut Exposition, report: &DeviceReport) {
    let labels = [("device", report.name.as_str()), ("driver", &report.driver)];
    out.gauge("nic_up", "Whether the link of the node's port is up.", &labels, report.is_up.into());
    for (name, help, count) in report.counters.named() {
        out.counter(&format!("nic_{name}"), help, &[], count as f64);
    }
}
