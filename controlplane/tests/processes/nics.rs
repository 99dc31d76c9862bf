//! The port on the networks and devices of real hosts. `scripts/nic-test` runs it on emulated PCI devices.

use crate::{
    doctor::{assert_finds, findings},
    harness::{machine::*, *},
};
use serde_json::Value;
use std::{fs, process::Command};

/// A lab whose nodes are in namespaces, on one bridge.
struct Network(Lab);

impl Network {
    fn up(options: &str) -> Option<Self> {
        is_privileged().then(|| Self(Lab::up(&format!("--mtu 1500 --cache-mib 32 {options}"))))
    }

    fn subnet(&self) -> String {
        fs::read_to_string(self.0.path("lab.network")).unwrap().trim().into()
    }

    fn command(&self, namespace: &str) -> Command {
        let mut command = Command::new("ip");
        command.args(["netns", "exec", &format!("tailcast-{}-{namespace}", self.subnet())]);
        command
    }

    #[track_caller]
    fn shell(&self, namespace: &str, script: &str) -> String {
        String::from_utf8(Process::start(self.command(namespace).args(["sh", "-ec", script])).succeeds())
            .unwrap()
    }

    /// A namespace with a link `eth` on the bridge. It goes with the lab.
    fn add_host(&self, name: &str) {
        let script = r#". "$0"; namespace=$(namespace_of "$1" "$2"); ip netns add "$namespace"; plug "$1" "$namespace" eth "$2" 1500"#;
        let arguments = ["-ec", script, &in_tree("scripts/lib/network.sh"), &self.subnet(), name];
        Process::start(Command::new("bash").args(arguments)).succeeds();
    }

    /// A command for node `a1`, from the kernel's side of its namespace.
    fn run(&self, arguments: &str) -> Process {
        let mut command = self.command("a1");
        command.arg(BINARY).args(arguments.split(' ')).env("TAILCAST_SERVER", self.0.node("a").server);
        Process::start(command.env("TAILCAST_AGENT", "/nonexistent/agent.sock"))
    }

    /// Records go to the node and come back, both ways by its port.
    #[track_caller]
    fn carries(&self, stream: &str) {
        let input = lines(7, 300_000);
        self.0.node("a").ok(&format!("stream create {stream}"));
        self.run(&format!("produce {stream}")).feed(&input).succeeds();
        assert_same(&self.run(&format!("consume {stream} --via net --no-follow")).succeeds(), &input, stream);
    }

    /// Each of the `rules` of nftables then counts the frames that cross the bridge.
    fn count_frames(&self, rules: &[&str]) {
        let rules: String = rules.iter().map(|rule| format!("{rule} counter; ")).collect();
        let chain = format!("chain seen {{ type filter hook forward priority 0; {rules}}}; ");
        self.shell("hub", &format!("nft 'table bridge seen {{ {chain}}}'"));
    }

    fn frames(&self) -> Vec<u64> {
        let table = self.shell("hub", "nft list table bridge seen");
        table.split("packets ").skip(1).map(|rest| rest.split(' ').next().unwrap().parse().unwrap()).collect()
    }

    fn reconfigure(&self, node: &str, lines: &[&str]) {
        lines.iter().for_each(|line| self.0.node(node).configure(line));
        self.0.restart(node);
    }
}

fn nic(node: &Node) -> Value {
    node.json("status")["nic"].take()
}

fn nic_counter(node: &Node, name: &str) -> u64 {
    nic(node)["counters"][name].as_u64().unwrap()
}

/// What a producer sends while the link is down arrives afterwards.
fn survives_a_lost_link(network: &Network, bridge_port: &str) {
    let (node, halves) = (network.0.node("a"), [lines(1, 200_000), lines(2, 20_000)]);
    node.ok("stream create outage");
    let mut consumer = node.run(&format!("consume outage --via net --count {}", count(&halves.concat())));
    let mut producer = node.run("produce outage");
    producer.feed(&halves[0]);
    consumer.wait_for_output(halves[0].len());
    let status = || serde_json::from_slice::<Value>(&network.run("status --json").succeeds()).unwrap();
    network.shell("hub", &format!("ip link set {bridge_port} down"));
    producer.feed(&halves[1]);
    wait_for("the node to see it", || status()["problems"].to_string().contains("is down; check its cable"));
    assert_eq!(status()["nic"]["is_up"], false);
    network.shell("hub", &format!("ip link set {bridge_port} up"));
    producer.succeeds();
    assert_same(&consumer.succeeds(), &halves.concat(), "the consumer");
    wait_for("the link", || node.metric("nic_up") == 1.0);
    assert_eq!(node.metric("nic_link_losses_total"), 1.0);
}

#[test]
fn xdp_carries_records_past_the_kernel_while_the_host_keeps_the_nic() {
    let Some(network) = Network::up("--clusters a,b --port xdp --loops 2 --set port.dscp=26") else { return };
    let (a, b, input) = (network.0.node("a"), network.0.node("b"), lines(1, 3 << 20));
    let address = a.server.replace(":7400", "");
    let from_a = format!("ip saddr {address} udp sport 7400-7401");
    network.count_frames(&[&format!("{from_a} ip dscp 26"), &format!("{from_a} ip dscp != 26")]);
    a.ok("stream create s --shards 4 --to b");
    a.produce("s", &input);
    let consumed = b.ok(&format!("consume s --via net --no-failover --count {}", count(&input)));
    assert_eq!(consumed.len(), input.len());
    network.0.assert_same_files();
    // Each of these calls is TCP to the same address on the same link.
    for node in [&a, &b] {
        let status = node.json("status");
        assert_eq!(
            [&status["port"], &status["nic"]["name"], &status["nic"]["driver"]],
            ["xdp", "control", "xdp-native"]
        );
        let all = node.counter("datagrams_sent") + node.counter("datagrams_received");
        assert!(all > 4000 && nic_counter(node, "through_kernel") < all / 10, "{status}");
    }
    assert!(matches!(network.frames()[..], [(2000..), 0]), "{:?}", network.frames());

    let before = nic_counter(&a, "through_kernel");
    network.carries("local");
    assert!(nic_counter(&a, "through_kernel") > before + 200, "clients on the host go by the socket");
    survives_a_lost_link(&network, "control10");

    // The port follows the kernel when a peer's MAC address changes, and cannot follow a change of its own.
    let our_link = network.subnet().replacen("127", "tc", 1);
    Process::start(Command::new("ip").args(["link", "set", &our_link, "address", "02:00:00:00:00:01"]))
        .succeeds();
    assert_eq!(a.ok("consume s --via net --no-follow").len(), input.len());
    network.shell("b1", "ip link set control address 02:00:00:00:00:02");
    b.await_problem("has another MAC address than when the port opened");
}

#[test]
fn xdp_leaves_nothing_on_the_nic_and_says_what_it_lacks() {
    let Some(network) = Network::up("--clusters a --port xdp") else { return };
    let (node, has_program) =
        (network.0.node("a"), || network.shell("a1", "ip link show control").contains("xdp"));
    let config =
        fs::read_to_string(&node.config).unwrap().replace("\"data\"", "\"other\"").replace(":7400", ":7500");
    let start = |wrapper: &str, config: &str, arguments: &str| {
        let path = node.config.with_file_name("other.toml");
        fs::write(&path, config).unwrap();
        let mut command = network.command("a1");
        Process::start(
            command.args(wrapper.split_whitespace()).arg(BINARY).args(arguments.split(' ')).arg(path),
        )
    };
    assert!(has_program());
    start("", &config, "serve --config").fails(1, "an interface takes one XDP program");
    network.0.kill("a");
    wait_for("the program to go", || !has_program());

    let no_rights = "prlimit --memlock=65536 setpriv --bounding-set -all";
    start(no_rights, &config, "serve --config").fails(1, "give the process CAP_NET_ADMIN");
    assert_finds(
        &findings(start(no_rights, &config, "doctor --json --config")),
        &[
            "failure capabilities: the port needs CAP_NET_ADMIN CAP_NET_RAW CAP_BPF",
            "failure memlock: AF_XDP locks up to 8",
            "ok xdp: the port shares control",
        ],
    );
    let larger = config.replace("mtu = 1500", "mtu = 3000");
    start("", &larger, "serve --check --config").fails(1, "control has an MTU of 1500; lower `port.mtu`");
    let two_loops = config.replace("cores = [", "cores = [0, ");
    start("", &two_loops, "serve --config").fails(1, "run `ethtool -L control combined 2`");
    start(&format!("{no_rights},+net_admin,+net_raw,+bpf,+ipc_lock"), &config, "serve --config")
        .wait_for_log("xdp port", 1);
}

#[test]
fn an_agent_fetches_by_xdp_and_both_ends_speak_ipv6() {
    let Some(network) = Network::up("--clusters a --port xdp") else { return };
    network.0.does("agent a");
    network.shell("a1", "ip address add fd00::10/64 dev control nodad");
    network.shell("_agent", "ip address add fd00::20/64 dev control nodad");
    network.reconfigure("a", &["port.address = 'fd00::10'", "allow_unauthenticated = true"]);
    network.0.signal_agent(rustix::process::Signal::KILL);
    let (node, config, input) = (network.0.node("a"), network.0.path("agent.toml"), lines(3, 1 << 20));
    fs::write(&config, "socket = 'v6.sock'\nport.kind = 'xdp'\nport.address = 'fd00::20'").unwrap();
    let arguments = ["agent", "--via", "net", "--server", &node.server, "--config"];
    let mut agent = Process::start(network.command("_agent").arg(BINARY).args(arguments).arg(config));
    agent.wait_for_log("xdp port", 1);
    node.ok("stream create s");
    network.run("produce s").feed(&input).succeeds();
    let before = nic_counter(&node, "through_kernel");
    let mut consume = node.command("consume s --via agent --no-follow");
    assert_same(
        &Process::start(consume.env("TAILCAST_AGENT", network.0.path("v6.sock"))).succeeds(),
        &input,
        "the agent",
    );
    assert!(node.counter("chunks_served") > 250);
    assert!(nic_counter(&node, "through_kernel") - before < node.counter("chunks_served") * 2);
    let delivered = network.shell("_agent", "awk '/Udp6InDatagrams/ { print $2 }' /proc/net/snmp6");
    assert_eq!(delivered.trim(), "0", "the kernel has seen the agent's datagrams");
}

#[test]
fn a_copy_crosses_a_vlan_with_its_marks_and_checksums() {
    let Some(network) = Network::up("--clusters a,b --port dpdk") else { return };
    let (lab, input) = (&network.0, lines(2, 1 << 20));
    lab.node("a").ok("stream create s");
    lab.node("a").produce("s", &input);
    for node in ["a", "b"] {
        network.reconfigure(node, &["port.vlan = 100", "port.dscp = 46", "port.checksums = 'always'"]);
    }
    network.count_frames(&[
        "vlan id 100 vlan pcp 5 ip dscp 46 ip ecn ect0 udp checksum != 0",
        "ether type ip udp dport 7400",
    ]);
    lab.node("a").ok("stream update s --to b");
    lab.assert_same_files();
    // QUIC stops using ECN as soon as its peer fails to report the bits that it has received.
    assert!(matches!(network.frames()[..], [(700..), 0]), "{:?}", network.frames());

    let _untagged = lab.node("a").run("consume s --via net");
    wait_for("untagged frames to be counted", || nic_counter(&lab.node("a"), "other_vlan") > 0);
}

#[test]
fn records_pass_by_ipv6_on_dpdk_to_and_from_the_kernel() {
    let Some(network) = Network::up("--clusters a --port dpdk") else { return };
    network.shell("a1", "ip address add fd00::10/64 dev control nodad");
    let keys = ["port.address = 'fd00::130/64'", "port.checksums = 'always'", "allow_unauthenticated = true"];
    network.reconfigure("a", &keys);
    network.carries("s");
    let node = network.0.node("a");
    assert_eq!(node.json("status")["loops"][0], "[fd00::130]:7400");
    assert_eq!(nic_counter(&node, "bad_checksums"), 0);
}

/// As with VRRP, frames come in by one router and must leave by another.
#[test]
fn the_gateway_is_followed_when_its_address_moves_and_not_when_another_router_sends() {
    let Some(network) = Network::up("--clusters a --port dpdk") else { return };
    for (router, number) in [("inward", 2), ("first", 3), ("second", 4)] {
        network.add_host(router);
        network.shell(
            router,
            &format!(
                "ip address add 198.51.100.{number}/24 dev eth; ip route add 192.0.2.0/24 dev eth
                 cd /proc/sys/net/ipv4; echo 1 >ip_forward
                 echo 0 | tee conf/*/send_redirects conf/*/rp_filter"
            ),
        );
    }
    network.shell(
        "inward",
        "nft 'table ip f { chain f { type filter hook forward priority 0; ip saddr 192.0.2.5 drop; }; }'",
    );
    network.shell("first", "ip address add 192.0.2.1/32 dev eth");
    network.shell(
        "a1",
        "ip address add 198.51.100.10/24 dev control; ip route add 192.0.2.0/24 via 198.51.100.2",
    );
    let keys =
        ["port.address = '192.0.2.5/24'", "port.gateway = '192.0.2.1'", "allow_unauthenticated = true"];
    network.reconfigure("a", &keys);
    network.carries("before");

    // The second router answers no request, so only its announcement can tell the node.
    network.shell("first", "ip link delete eth");
    network.shell(
        "second",
        "cd /proc/sys/net/ipv4/conf/eth; echo 8 >arp_ignore; echo 1 >arp_notify
         ip address add 192.0.2.1/32 dev eth; ip link set eth address 02:00:00:00:00:04",
    );
    network.carries("after");
}

#[test]
fn a_dpdk_port_reports_its_link_and_announces_itself_when_that_is_back() {
    let Some(network) = Network::up("--clusters a --port dpdk --set port.rx_ring=256") else { return };
    let node = network.0.node("a");
    assert_eq!([&nic(&node)["rx_ring"], &nic(&node)["tx_ring"]], [256, 512]);
    survives_a_lost_link(&network, "data10");
    let address = format!("{}.130", network.subnet());
    network.count_frames(&[&format!("arp saddr ip {address} arp daddr ip {address}")]);
    wait_for("an announcement", || network.frames()[0] > 0);
}

#[test]
fn dpdks_own_xdp_driver_starts_and_a_device_with_rss_is_steered_by_it() {
    let Some(network) = Network::up("--clusters a --port dpdk") else { return };
    network.reconfigure("a", &["port.device = 'net_af_xdp0,iface=data'"]);
    network.carries("s");
    network.reconfigure("a", &["port.device = 'net_null0,no-rx=1'", "loops.cores = [0, 0]"]);
    assert_eq!(nic(&network.0.node("a"))["steering"], "rss");
}

#[test]
fn a_kernel_port_marks_its_datagrams_and_counts_what_a_stalled_loop_misses() {
    let Some(network) = Network::up("--clusters a --port xdp") else { return };
    network.reconfigure("a", &["port.kind = 'kernel'", "port.dscp = 10"]);
    let (node, input) = (network.0.node("a"), lines(4, 300_000));
    network.count_frames(&[
        "udp sport 7400 ip dscp 10",
        "udp sport 7400 ip dscp != 10",
        "udp sport 7400 ip ecn ect0",
    ]);
    node.ok("stream create s");
    node.produce("s", &input);
    assert_same(&node.ok("consume s --via net --no-follow"), &input, "the consumer");
    assert!(matches!(network.frames()[..], [(200..), 0, (1..)]), "{:?}", network.frames());
    assert_eq!(nic(&node)["socket_buffer_bytes"], 8 << 20);

    node.pause();
    let socket = std::net::UdpSocket::bind((network.subnet() + ".1", 0)).unwrap();
    (0..20_000).for_each(|_| _ = socket.send_to(&[0; 1400], &node.server));
    node.signal(rustix::process::Signal::CONT);
    wait_for("the losses to be counted", || node.metric("nic_missed_total") > 1000.0);
}

fn doctor(machine: &Machine) -> String {
    findings(machine.run("doctor --config node.toml --json"))
}

fn on_nic(address: &str, keys: &str) -> String {
    format!(
        "allow_unauthenticated = true\nport.kind = 'dpdk'\nport.device = '{NIC}'\nport.address = '{address}'\n{keys}"
    )
}

#[test]
fn a_mellanox_nic_with_the_default_route_is_only_shared_and_needs_its_rights() {
    if !has_dpdk() {
        return;
    }
    let (machine, device) = (Machine::new(), format!("sys/bus/pci/devices/{NIC}"));
    machine.remove(&format!("{device}/driver"));
    machine.remove(&format!("{device}/iommu_group"));
    machine.link(&format!("{device}/driver"), "sys/bus/pci/drivers/mlx5_core");
    machine.write("proc/net/route", "eth1\t00000000\t010200C0\t0003\t0\t0\t0\t00000000");
    machine.configure(&on_nic("203.0.113.77/24", ""));
    machine.run("host prepare --config node.toml --force").fails(1, "would take the host's frames too");
    assert_finds(
        &doctor(&machine),
        &[
            "failure driver: 0000:3b:00.0 is eth1, which carries the default route",
            "failure driver: 0000:3b:00.0 has no verbs device",
            "failure capabilities: the port needs CAP_NET_ADMIN CAP_NET_RAW",
        ],
    );
    machine.configure(&on_nic("127.0.0.2/24", ""));
    machine.write(&format!("{device}/infiniband_verbs/uverbs0/dev"), "231:192");
    machine.write("proc/self/status", "CapEff:\t0000000000003000");
    machine.run("host prepare --config node.toml").succeeds();
    let found = doctor(&machine);
    assert_finds(&found, &["ok driver: 0000:3b:00.0 stays with mlx5_core", "ok capabilities"]);
    assert!(!found.contains("iommu") && !found.contains("failure driver"), "{found}");
}

#[test]
fn the_doctor_knows_what_ice_vmxnet3_and_the_kernels_sockets_need() {
    if !has_dpdk() {
        return;
    }
    let machine = Machine::new();
    let become_model = |ids: [&str; 2]| {
        for (file, id) in ["vendor", "device"].into_iter().zip(ids) {
            machine.write(&format!("sys/bus/pci/devices/{NIC}/{file}"), id);
        }
    };
    become_model(["0x8086", "0x159b"]);
    assert_finds(&doctor(&machine), &["failure driver: 0000:3b:00.0 needs the firmware package ice.pkg"]);
    machine.write("lib/firmware/intel/ice/ddp/ice.pkg", "");
    assert!(!doctor(&machine).contains("ice.pkg"));

    become_model(["0x15ad", "0x07b0"]);
    machine.write("node.toml", &machine.read("node.toml").replace("[0]", "[0, 0, 0]"));
    assert_finds(&doctor(&machine), &["must be a power of two; list 2 cores"]);

    machine.configure("storage = 'unmounted'");
    ["rmem_max", "wmem_max"]
        .iter()
        .for_each(|name| machine.write(&format!("proc/sys/net/core/{name}"), "212992"));
    assert_finds(
        &doctor(&machine),
        &["warning buffers: a socket may have only 208", "net.core.rmem_max=8388608"],
    );
}

#[test]
fn a_nic_without_an_iommu_is_taken_only_by_choice_and_with_a_warning() {
    if !has_dpdk() {
        return;
    }
    let (machine, prepare) = (Machine::new(), "host prepare --config node.toml --dry-run");
    machine.remove(&format!("sys/bus/pci/devices/{NIC}/iommu_group"));
    machine.run(prepare).fails(1, "set `port.unsafe_no_iommu = true`, with which the NIC");
    machine.configure(&on_nic("127.0.0.2/24", "port.unsafe_no_iommu = true"));
    machine.run(prepare).wait_for_log("would turn on VFIO's no-IOMMU mode, in which the NIC", 1);
    assert_finds(
        &doctor(&machine),
        &["warning iommu: 0000:3b:00.0 runs without an IOMMU", "the port needs CAP_SYS_RAWIO CAP_SYS_ADMIN"],
    );
    machine.write("proc/sys/kernel/osrelease", "6.1.0");
    machine.write("boot/config-6.1.0", "# CONFIG_VFIO_NOIOMMU is not set");
    machine.run(prepare).fails(1, "this kernel's VFIO has no no-IOMMU mode");
    assert_finds(&doctor(&machine), &["failure iommu: this kernel's VFIO has no no-IOMMU mode"]);
}

#[test]
fn a_port_key_that_cannot_work_is_refused_with_its_remedy() {
    let machine = Machine::new();
    for (keys, remedy) in [
        ("port.dscp = 64", "`port.dscp`: use 0 to 63"),
        ("port.vlan = 7", "only a DPDK port uses this"),
        ("port.rx_ring = 1024", "the kernel's port does not use this"),
        ("port = { kind = 'xdp', tx_ring = 1000 }", "use a power of two"),
        ("port = { kind = 'xdp', mtu = 9000 }", "use 3826 or less"),
        ("port = { kind = 'xdp', device = 'eth0' }", "uses the interface that has its address"),
        ("port.kind = 'xdp'", "127.0.0.1 is on lo, which is no Ethernet; set `port.address`"),
    ] {
        machine.configure(keys);
        Process::start(tailcast("serve --check --config node.toml").current_dir(machine.0.path()))
            .fails(1, remedy);
    }
}
