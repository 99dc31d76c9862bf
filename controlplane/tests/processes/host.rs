//! Preparing a host, on a stand-in for its kernel's files. scripts/appliance-test binds NICs for real.

use crate::harness::{machine::*, *};

const PREPARE: &str = "host prepare --config node.toml";

fn said(mut process: Process) -> String {
    process.succeeds();
    process.errors()
}

#[test]
fn a_dry_run_names_each_step_and_takes_none() {
    if !has_dpdk() {
        return;
    }
    let machine = Machine::new();
    let said = said(machine.run(&format!("{PREPARE} --dry-run --user root")));
    for step in [
        "would reserve 64 hugepages of 2 MiB on NUMA node 1",
        "would bind 0000:3b:00.0 to vfio-pci",
        "would let user root open",
        "would lift user root's limit",
    ] {
        assert!(said.contains(step), "{said}");
    }
    assert!(machine.read(&format!("{PAGES}/nr_hugepages")) == "0" && !machine.0.path().join("run").exists());
}

#[test]
fn pages_follow_the_config_and_only_those_that_were_added_go_back() {
    let machine = Machine::new();
    let pages = || {
        [PAGES.into(), PAGES.replace("2048", "1048576")]
            .map(|pool: String| machine.read(&format!("{pool}/nr_hugepages")))
    };
    machine.write(&format!("{PAGES}/nr_hugepages"), "100");
    machine.write(&format!("{PAGES}/free_hugepages"), "10");
    machine.configure(Machine::CACHE);
    machine.run(PREPARE).succeeds();
    assert_eq!(pages(), ["122", "0"]);
    machine.write(&format!("{PAGES}/free_hugepages"), "0");
    assert!(said(machine.run(PREPARE)).contains("nothing to change"));
    machine.configure(
        "cache.memory = 'hugetlb'\ncache.page_size = '1GiB'\ncache.size = '3GiB'\nloops.polling = 'busy'",
    );
    assert!(said(machine.run(PREPARE)).contains("isolcpus=managed_irq,domain,0 "));
    assert_eq!(pages(), ["100", "3"]);
    machine.run("host undo").succeeds();
    assert_eq!(pages(), ["100", "0"]);
}

#[test]
fn a_record_of_format_1_is_undone() {
    let machine = Machine::new();
    let record = r#"{"format": 1, "pages": [{"numa_node": 1, "page_bytes": 2097152, "found": 0, "added": 5}], "nics": ["0000:3b:00.0"]}"#;
    machine.write("run/tailcast-host/changes.json", record);
    assert_eq!(
        said(machine.run("host undo --dry-run")),
        "would give 0000:3b:00.0 back to the kernel\nwould give back 5 hugepages of 2 MiB on NUMA node 1\n"
    );
}

#[test]
fn the_nic_of_a_default_route_is_taken_only_by_force() {
    if !has_dpdk() {
        return;
    }
    let routes = [
        ("route", "Iface Destination Gateway Flags RefCnt Use Metric Mask\nbond0\t00000000\t010200C0\t0003\t0\t0\t0\t00000000".into()),
        ("ipv6_route", format!("{0} 00 {0} 00 {0} 00000400 00000001 00000000 00000003 eth1", "0".repeat(32))),
    ];
    for (file, route) in routes {
        let machine = Machine::new();
        machine.link("sys/class/net/bond0/lower_eth1", "sys/class/net/eth1");
        machine.write(&format!("proc/net/{file}"), &route);
        machine.run(PREPARE).fails(1, "is eth1, which carries the default route");
        assert_eq!(machine.read(&format!("{PAGES}/nr_hugepages")), "0");
        assert!(said(machine.run(&format!("{PREPARE} --force --dry-run"))).contains("would bind"));
    }
}

#[test]
fn a_node_that_lacks_its_pages_of_1_gib_says_so() {
    let machine = Machine::new();
    machine.write("node.toml", "listen = '127.0.0.1:0'\ndata = 'data'\n[cache]\nmemory = 'hugetlb'\npage_size = '1GiB'\nsize = '4096GiB'");
    Process::start(tailcast("serve --config node.toml").current_dir(machine.0.path()))
        .fails(1, "4096 hugepages of 1024 MiB");
}
