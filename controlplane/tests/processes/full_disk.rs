//! A disk that another program has filled can be read, and freed with Tailcast's own commands.

use crate::harness::*;
use std::{
    fs::{self, File},
    io::Write,
    path::PathBuf,
    process::Command,
};

/// A small file system in place of a cluster's storage.
pub struct SmallStorage(PathBuf);

impl SmallStorage {
    pub fn mount(lab: &Lab, cluster: &str) -> Self {
        let nodes = lab.nodes_of(cluster);
        nodes.iter().for_each(|node| lab.kill(&node.name));
        let storage = Self(nodes[0].storage.clone());
        let options = ["-t", "tmpfs", "-o", "size=6m,nr_inodes=400", "tmpfs"];
        Process::start(Command::new("mount").args(options).arg(&storage.0)).succeeds();
        nodes.iter().for_each(|node| lab.start(&node.name));
        storage
    }

    /// Takes every block and every inode that is free, so that no directory can be made either.
    fn fill(&self) {
        let mut ballast = File::options().create(true).append(true).open(self.0.join("ballast")).unwrap();
        while ballast.write_all(&[1; 4096]).is_ok() {}
        while File::create_new(self.0.join(format!("ballast-{}", fastrand::u64(..)))).is_ok() {}
    }

    fn streams(&self) -> usize {
        fs::read_dir(self.0.join("streams")).unwrap().count()
    }
}

impl Drop for SmallStorage {
    fn drop(&mut self) {
        Process::start(Command::new("umount").arg("--lazy").arg(&self.0)).status();
    }
}

fn create_two_streams(node: &Node, input: &[u8], options: &str) {
    for name in ["s", "t"] {
        node.ok(&format!("stream create {name} --roll-bytes 64KiB --cache-bytes 2MiB {options}"));
        node.produce(name, input);
    }
}

#[test]
fn a_source_and_its_copy_are_freed_by_retention_and_by_deletion() {
    if !is_privileged() {
        return;
    }
    let (lab, input) = (Lab::up("--clusters a,b"), numbered(0..8000));
    let disks = ["a", "b"].map(|cluster| SmallStorage::mount(&lab, cluster));
    let source = lab.node("a");
    create_two_streams(&source, &input, "--to b");
    lab.assert_same_files();
    disks.iter().for_each(SmallStorage::fill);
    source.run("stream create more").fails(1, "No space left on device");
    lab.restart("a");
    assert_same(&source.ok("consume s --no-follow --no-failover"), &input, "a full disk");

    disks.iter().for_each(SmallStorage::fill);
    source.ok("stream update s --retain-bytes 64KiB");
    for node in lab.nodes() {
        wait_for("the trim", || node.stored_bytes() < input.len() * 2);
    }
    disks.iter().for_each(SmallStorage::fill);
    source.ok("stream delete t");
    wait_for("the deletion", || disks.iter().all(|disk| disk.streams() == 1));
    source.produce("s", b"more\n");
    assert_eq!(lab.node("b").ok("consume s --from 8000 --count 1 --no-failover"), b"more\n");
}

#[test]
fn shared_storage_that_is_full_is_read_through_a_takeover_and_written_again_once_freed() {
    if !is_privileged() {
        return;
    }
    let lab = Lab::up("--clusters a --nodes 2 --set cache.lifetime=100ms --set membership.dead_after=1s");
    let (disk, input) = (SmallStorage::mount(&lab, "a"), numbered(0..8000));
    lab.await_size(2, None);
    create_two_streams(&lab.node("a"), &input, "");
    let (owner, others) = lab.owner_and_others("a", "s");
    let refuses_and_reads = |node: &Node| {
        disk.fill();
        node.run("produce s")
            .feed(&[vec![b'x'; 600_000], vec![b'\n']].concat())
            .fails(1, "No space left on device");
        node.await_problem("No space left on device");
        assert_same(&node.ok("consume s --no-follow"), &input, "a full disk");
    };
    refuses_and_reads(&owner);
    disk.fill();
    lab.kill(&owner.name);
    let node = &others[0];
    lab.await_size(1, Some(&owner.name));
    refuses_and_reads(node);

    disk.fill();
    node.ok("stream update s --retain-bytes 64KiB");
    wait_for("the trim", || node.oldest() > 7000);
    wait_for("room", || !node.json("status")["problems"].to_string().contains("No space"));
    node.produce("s", b"more\n");
    assert_eq!(node.ok("consume s --from 8000 --no-follow"), b"more\n");
    disk.fill();
    node.ok("stream delete t");
    wait_for("the deletion", || disk.streams() == 1);
}
