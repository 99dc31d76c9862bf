//! `scripts/vm-test` runs this in a guest that has Soft-RoCE.

use super::*;
use tailcast_verbs::{Choice, Device, Requester};

#[test]
#[ignore = "needs an RDMA device"]
fn a_queue_pair_ends_with_its_credential_and_none_leads_to_another_cluster_or_to_a_strict_node() {
    let lab = Lab::up("--clusters a,b --security tls");
    let (a, b) = (lab.node("a"), lab.node("b"));
    a.ok("stream create s --to b");
    a.produce("s", b"one\n");
    await_current(&b);
    let queue_pairs = |node: &Node| node.json("status")["queue_pairs"].as_u64().unwrap();

    // It keeps its connection whatever it is told.
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let device = Arc::new(Device::open(&Choice::Auto).unwrap());
    let requester = runtime.block_on(async { Requester::new(&device, 1, 8) }).unwrap();
    let stream = a.access("s").stream;
    let request =
        RdmaRequest { id: stream.id, endpoint: requester.endpoint(), alias: None, has_segments: true };
    let shop = a.admin(Some(&issue_client(&lab, "shop", "--consume s")));
    let _held = runtime.block_on(shop.connect_rdma(&stream.name, &request)).unwrap();
    assert_eq!(queue_pairs(&a), 1);
    let mut honest = b.run("consume s --via rdma --count 3 --stats");
    honest.wait_for_output(4);
    revoke(&lab, "a", "--client shop").succeeds();
    wait_for("the queue pair to go", || queue_pairs(&a) == 0);
    a.produce("s", b"two\n");
    honest.wait_for_output(8);

    a.hide_memory();
    lab.kill("b");
    wait_for("the failover", || a.counter("requests_sealed") > 0);
    assert_eq!(queue_pairs(&a), 0);
    a.produce("s", b"three\n");
    assert_eq!(honest.succeeds(), b"one\ntwo\nthree\n");
    assert!(honest.stat("rdma_bytes") > 0);

    a.configure("security.require_sealed_reads = true");
    lab.restart("a");
    let admin = a.admin(a.credential().as_deref());
    assert!(runtime.block_on(admin.connect_rdma(&stream.name, &request)).is_err());
}
