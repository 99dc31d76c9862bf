//! `tailcast doctor`.

use crate::harness::{machine::*, *};
use serde_json::Value;

/// Each as `LEVEL CHECK: FINDING; REMEDY`.
#[track_caller]
pub fn findings(mut doctor: Process) -> String {
    let (status, report) = (doctor.status(), serde_json::from_slice::<Value>(&doctor.output()).unwrap());
    let line = |finding: &Value| {
        let [level, check, what, remedy] =
            ["level", "check", "finding", "remedy"].map(|key| finding[key].as_str().unwrap_or_default());
        assert_eq!(level == "ok", remedy.is_empty(), "{finding}");
        format!("{level} {check}: {what}; {remedy}\n")
    };
    let text: String = report["findings"].as_array().unwrap().iter().map(line).collect();
    assert_eq!(status, Some(text.lines().any(|line| line.starts_with("failure")).into()), "{text}");
    text
}

#[track_caller]
pub fn assert_finds(found: &str, expected: &[&str]) {
    expected.iter().for_each(|text| assert!(found.contains(text), "no {text:?} in:\n{found}"));
}

#[test]
fn it_names_what_keeps_a_nic_from_working() {
    if !has_dpdk() {
        return;
    }
    let machine = Machine::new();
    machine.add_nic("0000:3b:00.1", "ixgbe", "eth2");
    machine.write(&format!("sys/bus/pci/devices/{NIC}/numa_node"), "0");
    machine.write("sys/devices/system/node/node0/cpulist", "4-7");
    machine.write("proc/self/limits", "Max locked memory         65536            65536            bytes");
    machine.write("sys/devices/system/clocksource/clocksource0/current_clocksource", "hpet");
    let doctor = || findings(machine.run("doctor --config node.toml --json"));
    assert_finds(
        &doctor(),
        &[
            "failure iommu: 0000:3b:00.0 shares IOMMU group 7 with 0000:3b:00.1 (ixgbe); unbind",
            "failure driver: 0000:3b:00.0 is bound to ixgbe, not vfio-pci; run `tailcast host prepare --config node.toml`",
            "failure memlock: VFIO locks up to 64.0 MiB, and the limit is 64.0 KiB; use",
            "failure hugepages: 48 hugepages of 2 MiB on NUMA node 1 are needed, and 0 are free",
            "warning numa: 0000:3b:00.0 is on NUMA node 0, and the loops on 1; choose `loops.cores` from 4-7",
            "warning clock: the clock source is hpet",
        ],
    );
    machine.remove(&format!("sys/bus/pci/devices/{NIC}/iommu_group"));
    assert_finds(&doctor(), &["is in no IOMMU group; turn on"]);
    machine.configure("port.mtu = 1");
    assert_finds(&doctor(), &["failure config: node.toml, line 4"]);
    machine.configure("storage = 'unmounted'");
    assert_finds(&doctor(), &["failure storage: cannot write in unmounted"]);
}

#[test]
fn it_checks_peers_and_credentials_whether_or_not_the_node_runs() {
    let lab = Lab::up("--clusters a,b --security tls");
    let doctor = || findings(Process::start(tailcast("doctor --json --config").arg(lab.node("a").config)));
    let well = [
        "ok certificates",
        "ok peers: node b1 of cluster b answers",
        "ok mtu: frames of 9000 bytes reach",
        " storage: ",
        "io_uring",
        "ok rdma",
    ];
    assert_finds(&doctor(), &[&well[..], &["ok port: the node runs"]].concat());
    lab.kill("a");
    wait_for("its port to be free", || doctor().contains("ok port: it opens"));
    assert_finds(&doctor(), &well);
    crate::security::issue(
        &lab,
        "node a1/credential.pem --authority authority.pem --cluster a --node a1 --valid-for 3d",
    );
    lab.kill("b");
    assert_finds(&doctor(), &["warning certificates", "warning peers: cluster b: cannot reach"]);
    crate::security::issue(&lab, "node a1/credential.pem --authority authority.pem --cluster a --node a2");
    assert_finds(&doctor(), &["failure certificates"]);
}
