//! Crashes of an NFS server and of its clients. `scripts/nfs-test` runs these in its guest.

use crate::{
    doctor::{assert_finds, findings},
    harness::*,
};
use rustix::process::Signal;
use std::{
    fs::{self, File},
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
};
use tailcast_client::ConsumerOptions;

/// The same file on the server's own disk.
fn on_server(path: &Path) -> PathBuf {
    let home = nfs::home().unwrap();
    home.join("export").join(PathBuf::from_iter(path.strip_prefix(&home).unwrap().iter().skip(1)))
}

fn only_entry(directory: &Path, prefix: &str) -> PathBuf {
    let paths = fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path());
    let mut found =
        Vec::from_iter(paths.filter(|path| path.file_name().unwrap().to_string_lossy().starts_with(prefix)));
    assert_eq!(found.len(), 1, "{found:?}");
    found.remove(0)
}

/// Kills every node, has the server crash too, and reads all `count` records from its disk alone.
fn assert_on_disk(lab: &Lab, count: u64) {
    lab.nodes().iter().for_each(|node| lab.does(&format!("kill {}", node.name)));
    nfs::does("crash");
    nfs::does("boot");
    lab.start("a2");
    assert!(replay(&client(&lab.node("a2")), count).durable_bytes > count * 900);
}

#[test]
#[ignore = "it needs the guest of scripts/nfs-test"]
fn records_that_a_successor_has_found_outlast_a_crash_of_the_server() {
    let lab = Lab::up("--clusters a");
    let node = lab.node("a");
    node.ok("stream create s");
    node.produce("s", b"acknowledged\n");
    let (path, synced) = node.files().pop_last().unwrap();
    let unsynced = [&[b'x'; 100_000][..], b"\n"].concat();
    node.produce("s", &unsynced);
    let (_, written) = node.files().pop_last().unwrap();
    lab.kill("a");

    // The owner's host dies between its WRITE and its COMMIT, so the last record is in the server's memory alone.
    let path = on_server(&node.storage.join(path));
    let lease = only_entry(path.parent().unwrap(), "lease-");
    fs::rename(only_entry(&lease, "at-"), lease.join(format!("at-{}", synced.len()))).unwrap();
    let file = File::options().write(true).open(&path).unwrap();
    file.set_len(synced.len() as u64).unwrap();
    rustix::fs::syncfs(&file).unwrap();
    file.write_all_at(&written[synced.len()..], synced.len() as u64).unwrap();
    drop(file);

    lab.start("a");
    node.produce("s", b"later\n");
    let expected = [b"acknowledged\n", &unsynced[..], b"later\n"].concat();
    assert_same(&node.ok("consume s --no-follow"), &expected, "before the crash");
    lab.kill("a");
    nfs::does("crash");
    nfs::does("boot");
    lab.start("a");
    assert_same(&node.ok("consume s --no-follow"), &expected, "after the crash");
    let doctor = Process::start(tailcast("doctor --json --config").arg(&node.config));
    assert_finds(&findings(doctor), &["is on NFS, with the options that it needs"]);
}

#[test]
#[ignore = "it needs the guest of scripts/nfs-test"]
fn traffic_waits_for_a_server_that_has_crashed_and_loses_nothing() {
    let lab = Lab::up("--clusters a --nodes 3");
    let node = lab.node("a");
    node.ok("stream create s --roll-bytes 16KiB");
    let traffic = Traffic::start(&node, &node, ConsumerOptions::new());
    for kills_owner in [false, true] {
        let (owner, others) = lab.owner_and_others("a", "s");
        nfs::does("crash");
        others[0].await_problem("has not answered for");
        owner.await_problem("the storage has not answered a write to");
        if kills_owner {
            owner.signal(Signal::KILL);
        }
        nfs::does("boot");
        traffic.flows();
    }
    assert_on_disk(&lab, traffic.finish());
}

#[test]
#[ignore = "it needs the guest of scripts/nfs-test"]
fn what_a_lost_host_writes_when_it_returns_changes_nothing() {
    let lab = Lab::up("--clusters a --nodes 3");
    let node = lab.node("a");
    node.ok("stream create s --roll-bytes 64KiB");
    let traffic = Traffic::start(&node, &node, ConsumerOptions::new());
    let (owner, _) = lab.owner_and_others("a", "s");
    let client = owner.name.trim_start_matches('a');
    nfs::does(&format!("cut {client}"));
    owner.await_problem("the storage has not answered a write to");
    owner.signal(Signal::STOP);
    traffic.flows();
    nfs::does(&format!("heal {client}"));
    owner.signal(Signal::CONT);
    lab.await_size(3, None);
    wait_for("the old owner to be well", || owner.json("status")["problems"] == serde_json::json!([]));
    assert_on_disk(&lab, traffic.finish());
}
