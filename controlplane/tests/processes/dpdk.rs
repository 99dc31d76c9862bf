//! The fast path: nodes on DPDK ports and hugepages in network namespaces. Every client here uses kernel sockets.

use crate::{crashes, harness::*, hops, reads, replicas};
use rustix::net::{AddressFamily, SendFlags, SocketType, ipproto};
use std::{fs, path::Path, process::Command};

fn on_dpdk(options: &str, scenario: impl FnOnce(&Lab)) {
    if is_privileged() {
        let lab = Lab::up(&format!("--clusters a,b,c --port dpdk --cache-mib 128 {options}"));
        for status in lab.nodes().iter().map(|node| node.json("status")) {
            assert_eq!(
                [&status["port"], &status["memory"], &status["disk"]],
                ["dpdk", "hugetlb", "io_uring"]
            );
        }
        scenario(&lab);
    }
}

fn hub_namespace(lab: &Lab) -> String {
    format!("tailcast-{}-hub", fs::read_to_string(lab.directory.path().join("lab.network")).unwrap().trim())
}

#[test]
fn bytes_are_identical_at_mtu_9000() {
    on_dpdk("--mtu 9000", hops::bytes_are_identical_at_each_hop);
}

#[test]
fn whole_chunks_are_sent_from_where_they_lie_and_their_pins_end() {
    on_dpdk("--mtu 9000", |lab| {
        let (node, input) = (lab.node("a"), numbered(0..25_000));
        node.ok("stream create s --cache-bytes 4MiB");
        for lap in 0..4 {
            node.produce("s", &input);
            assert_same(
                &node.ok(&format!("consume s --via net --no-follow --from {}", lap * 25_000)),
                &input,
                "a lap",
            );
        }
        assert!(node.counter("chunks_lent") > node.counter("chunks_served") / 2);
        assert_eq!(node.metric("cache_pinned_slots"), 0.0);
    });
}

#[test]
fn bytes_are_identical_at_mtu_1500() {
    on_dpdk("--mtu 1500", hops::bytes_are_identical_at_each_hop);
}

#[test]
fn bytes_are_identical_with_2_percent_loss() {
    for mtu in [9000, 1500] {
        on_dpdk(&format!("--mtu {mtu} --loss 2"), |lab| {
            hops::bytes_are_identical_at_each_hop(lab);
            let rules = Process::start(Command::new("ip").args([
                "netns",
                "exec",
                &hub_namespace(lab),
                "nft",
                "list",
                "ruleset",
            ]))
            .succeeds();
            let rules = String::from_utf8(rules).unwrap();
            let dropped: u64 =
                rules.split("packets ").nth(1).unwrap().split(' ').next().unwrap().parse().unwrap();
            assert!(dropped > 100, "{rules}");
        });
    }
}

#[test]
fn shards_keep_their_order_across_two_queues() {
    on_dpdk("--loops 2", hops::shards_keep_their_order_across_loops);
}

#[test]
fn a_consumer_that_starts_after_the_chunks_expired_gets_every_byte() {
    on_dpdk("--set cache.lifetime=300ms", reads::a_late_consumer_reads_expired_chunks_from_the_files);
}

#[test]
fn killing_the_source_loses_and_repeats_nothing() {
    on_dpdk("", |lab| crashes::survives_kills_in_mid_stream(lab, "a"));
}

#[test]
fn killing_the_relay_loses_and_repeats_nothing() {
    on_dpdk("", |lab| crashes::survives_kills_in_mid_stream(lab, "b"));
}

#[test]
fn killing_any_one_node_of_a_cluster_causes_no_fallback_with_2_percent_loss() {
    if is_privileged() {
        let options = "--port dpdk --cache-mib 256 --mtu 1500 --loss 2 --set cache.lifetime=1h --set membership.dead_after=2s";
        replicas::any_one_node_can_die(&Lab::up(&format!("--clusters a --nodes 3 {options}")));
    }
}

#[test]
fn the_port_answers_ping_and_counts_garbage() {
    on_dpdk("", |lab| {
        crate::bad_input::garbage_is_counted_and_dropped(lab);
        let address = lab.node("a").access("s").nodes[0].loops[0];
        let socket = rustix::net::socket(AddressFamily::INET, SocketType::RAW, Some(ipproto::ICMP)).unwrap();
        rustix::net::sockopt::set_socket_timeout(
            &socket,
            rustix::net::sockopt::Timeout::Recv,
            Some(TEST_TIMEOUT),
        )
        .unwrap();
        rustix::net::connect(&socket, &address).unwrap();
        rustix::net::send(&socket, &[8, 0, 0xf7, 0xfc, 0, 1, 0, 2], SendFlags::empty()).unwrap();
        let mut reply = [0; 28];
        rustix::io::read(&socket, &mut reply).unwrap();
        assert_eq!(reply[20..], [0, 0, 0xff, 0xfc, 0, 1, 0, 2]);
    });
}

#[test]
fn a_real_partition_is_routed_around() {
    on_dpdk("", crate::routing::a_cut_link_is_routed_around_by_a_relay_that_leaves_afterwards);
}

#[test]
fn a_fast_path_that_cannot_be_had_is_an_error() {
    on_dpdk("", |lab| {
        let config =
            fs::read_to_string(lab.node("a").config).unwrap().replace(&lab.node("a").server, "127.0.0.1:0");
        let serve = |config: String| {
            let path = lab.node("a").config.with_file_name("other.toml");
            fs::write(
                &path,
                config.replace("data = \"data\"", "data = \"other\"") + "port.udp_port = 7400\n",
            )
            .unwrap();
            Process::start(tailcast("serve --config").arg(path))
        };
        serve(config.replace("128MiB", "2MiB").replace("iface=data", "iface=absent"))
            .fails(1, "iface=absent");
        serve(config.replace("128MiB", "2MiB").replace("net_af_packet0,iface=data", "ffff:ff:1f.7"))
            .fails(1, "vfio-pci");
    });
}

#[test]
fn down_undoes_the_lab() {
    let mut left = Vec::new();
    on_dpdk("", |lab| {
        left.push(format!("/run/netns/{}", hub_namespace(lab)));
        left.push(format!(
            "/sys/class/net/tc.{}",
            &hub_namespace(lab).trim_end_matches("-hub")["tailcast-127.".len()..]
        ));
        left.extend(lab.nodes().iter().map(|node| format!("/proc/{}/fd/0", node.pid)));
        assert!(left.iter().all(|path| Path::new(path).exists()), "{left:?}");
    });
    assert!(!left.iter().any(|path| Path::new(path).exists()), "{left:?}");
}

#[test]
fn an_agent_fetches_by_its_own_port() {
    if is_privileged() {
        let lab = Lab::up("--clusters a --port dpdk --mtu 1500");
        crate::agent::a_hundred_cost_as_much_as_one(&lab);
        let namespace = hub_namespace(&lab).replace("-hub", "-_agent");
        let received = ["data", "control"].map(|link| {
            let counter = format!("/sys/class/net/{link}/statistics/rx_bytes");
            let count =
                Process::start(Command::new("ip").args(["netns", "exec", &namespace, "cat", &counter]))
                    .succeeds();
            String::from_utf8(count).unwrap().trim().parse::<u64>().unwrap()
        });
        assert!(received[0] > 5 << 20 && received[1] < received[0] / 4, "{received:?}");
    }
}

#[test]
fn a_path_that_drops_jumbo_frames_gets_small_ones_and_is_named() {
    on_dpdk("--mtu 9000", |lab| {
        let rule = "add table bridge narrow; add chain bridge narrow path { type filter hook forward priority 0; }; \
                    add rule bridge narrow path ip protocol udp ip length > 1500 drop";
        Process::start(Command::new("ip").args(["netns", "exec", &hub_namespace(lab), "nft", rule]))
            .succeeds();
        let input = lines(6, 2 << 20);
        lab.node("a").ok("stream create s --to c");
        lab.node("a").produce("s", &input);
        lab.assert_same_files();
        let mut consumer = lab.node("c").run("consume s --via net --no-follow --no-failover --stats");
        assert_same(&consumer.succeeds(), &input, "the consumer");
        assert!(consumer.errors().contains("drops large frames"), "{}", consumer.errors());
        wait_for("the node to say so", || {
            fs::read_to_string(lab.path("c1/log")).unwrap().contains("drops large frames")
        });
        let found = crate::doctor::findings(Process::start(
            tailcast("doctor --json --config").arg(lab.node("c").config),
        ));
        crate::doctor::assert_finds(
            &found,
            &["warning mtu: the path to", "drops frames of 9000 bytes; raise the MTU"],
        );
    });
}

#[test]
fn failed_and_killed_starts_leave_nothing_in_the_way_of_the_next() {
    on_dpdk("", |lab| {
        let (node, namespace) = (lab.node("a"), hub_namespace(lab).replace("-hub", "-a1"));
        node.ok("stream create s");
        node.produce("s", b"kept\n");
        lab.kill("a");
        let broken = node.config.with_file_name("broken.toml");
        fs::write(
            &broken,
            format!("socket = \"absent/cache.sock\"\n{}", fs::read_to_string(&node.config).unwrap()),
        )
        .unwrap();
        let serve = |config: &Path| {
            Process::start(
                Command::new("ip")
                    .args(["netns", "exec", &namespace])
                    .arg(tailcast("").get_program())
                    .args(["serve", "--config"])
                    .arg(config),
            )
        };
        // Each takes 192 MiB of hugepages, so what the lab has reserved would be gone after a few that leaked.
        for files in [0, 6, 8, 10, 14, 18, 22, 26] {
            serve(&broken).fails(1, "cannot listen on");
            let starting = serve(&node.config);
            let open = || fs::read_dir(format!("/proc/{}/fd", starting.id())).map_or(0, Iterator::count);
            wait_for("the start to get that far", || {
                open() >= files || starting.errors().contains("is ready")
            });
        }
        lab.start("a");
        assert_eq!(node.ok("consume s --no-follow --via shm"), b"kept\n");
    });
}
