//! Operations are spread over a cluster's nodes, outlive their scheduler, and have one writer.

use crate::harness::*;
use rustix::process::Signal;
use tailcast_api::AdminClient;
use tailcast_client::ConsumerOptions;

fn total(nodes: &[Node], counter: &str) -> u64 {
    nodes.iter().map(|node| node.counter(counter)).sum()
}

fn shards(nodes: &[Node], kind: &str) -> Vec<u64> {
    nodes.iter().map(|node| node.json("status")[kind].as_u64().unwrap()).collect()
}

#[test]
fn of_two_duelling_writers_one_is_left_and_no_length_goes_back() {
    let lab = Lab::up("--clusters a,b --nodes 3");
    lab.node("a").ok("stream create s --to b --roll-bytes 256KiB");
    let traffic = Traffic::start(&lab.node("a"), &lab.node("b"), ConsumerOptions::new());
    let (nodes, runtime) = (lab.nodes_of("b"), tokio::runtime::Runtime::new().unwrap());
    let mut lengths = [0; 3];
    for _ in 0..2 {
        let (writer, others) = lab.owner_and_others("b", "s");
        let (seized, lost) = (total(&others, "leases_seized"), writer.counter("leases_lost"));
        writer.pause();
        traffic.wait_until("a successor to seize the lease", || total(&others, "leases_seized") > seized);
        traffic.flows();
        writer.signal(Signal::CONT);
        let until = traffic.acknowledged() + 400;
        traffic.wait_until("the old writer to give up", || {
            for (node, length) in nodes.iter().zip(&mut lengths) {
                let parts = runtime.block_on(AdminClient::new(&node.server).unwrap().parts(None)).unwrap();
                let now = parts[0].cached[0].unwrap_or(*length);
                assert!(std::mem::replace(length, now) <= now, "a length went back on {}", node.name);
            }
            writer.counter("leases_lost") > lost && traffic.slowest() > until
        });
        traffic.wait_until("one writer", || shards(&nodes, "owned_shards").iter().sum::<u64>() == 1);
        lab.await_size(3, None);
    }
    assert!(lengths.iter().all(|length| *length > 0));
    traffic.finish();
    lab.assert_same_files();
}

#[test]
fn a_returning_node_is_given_its_share_by_poisoning_leases() {
    let lab = Lab::up("--clusters a,b --nodes 3 --set scheduler.starts_per_second=5");
    let (a, b) = (lab.node("a"), lab.node("b"));
    lab.kill("b3");
    a.ok("stream create s --to b");
    a.ok("stream create wide --to b --shards 11");
    let (traffic, nodes) = (Traffic::start(&a, &b, ConsumerOptions::new()), lab.nodes_of("b"));
    traffic.wait_until("two even shares", || shards(&nodes[..2], "owned_shards") == [6, 6]);
    let lost = total(&nodes[..2], "leases_lost");

    lab.start("b3");
    traffic.wait_until("three even shares", || shards(&nodes, "owned_shards") == [4, 4, 4]);
    assert!(total(&nodes, "leases_lost") >= lost + 4 && total(&nodes, "leases_poisoned") >= 4);

    b.ok("node standby b2");
    traffic.wait_until("a node to be emptied", || shards(&nodes, "owned_shards") == [6, 0, 6]);
    a.produce("wide", &lines(1, 1 << 20));
    traffic.finish();
    lab.assert_same_files();
}

#[test]
fn operations_run_on_without_a_scheduler_and_new_ones_wait_for_it() {
    let lab = Lab::up("--clusters a,b --nodes 3");
    lab.give_roles("b1", "scheduler");
    ["b2", "b3"].into_iter().for_each(|name| lab.give_roles(name, "writer reader"));
    let (a, workers) = (lab.node("a"), &lab.nodes_of("b")[1..]);
    a.ok("stream create s --to b");
    let traffic = Traffic::start(&a, &workers[0], ConsumerOptions::new());

    lab.kill("b1");
    workers[0].await_problem("scheduler");
    a.ok("stream create late --to b");
    a.produce("late", b"late\n");
    workers[0].await_state("late", "cut_off");
    traffic.flows();
    assert_eq!(shards(workers, "owned_shards").iter().sum::<u64>(), 1);

    lab.start("b1");
    assert_eq!(workers[0].ok("consume late --count 1 --no-failover"), b"late\n");
    traffic.finish();
    assert_eq!((shards(workers, "owned_shards"), total(workers, "leases_lost")), (vec![1, 1], 0));
}

#[test]
fn reader_nodes_send_what_writer_nodes_own_and_stand_in_for_each_other() {
    let (lab, history) = (Lab::up("--clusters a,b,c --nodes 3"), lines(2, 8 << 20));
    for (name, roles) in [("a1", "ingest scheduler"), ("b1", "writer scheduler")] {
        lab.give_roles(name, roles);
    }
    ["a2", "a3", "b2", "b3"].into_iter().for_each(|name| lab.give_roles(name, "reader"));
    let (a, readers) = (lab.node("a"), &lab.nodes_of("b")[1..]);
    a.ok("stream create old --shards 3 --to b --roll-bytes 500KiB --cache-bytes 2MiB");
    a.produce("old", &history);
    a.ok("stream create s --to c");
    let traffic = Traffic::start(&a, &lab.node("c"), ConsumerOptions::new());
    lab.node("b").await_state("old", "idle");
    a.ok("stream update old --to b,c");
    traffic.wait_until("two even shares", || shards(readers, "mirrored_shards") == [2, 2]);
    lab.node("c").await_state("old", "idle");
    assert_eq!(shards(readers, "owned_shards"), [0, 0]);
    assert!(total(readers, "range_disk_bytes") > 2 << 20, "the history comes from the shared files");

    lab.kill("b2");
    traffic.wait_until("the other reader", || shards(&readers[1..], "mirrored_shards") == [4]);
    a.produce("old", &history);
    traffic.finish();
    lab.assert_same_files();
}
