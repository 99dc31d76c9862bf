//! What each stored format's first release wrote still opens, whole.
//!
//! An archive in fixtures/ is never made again. A new version of a format adds one. The keys in them guard nothing.

use crate::harness::*;
use std::{fs, os::unix::fs::MetadataExt, path::PathBuf, process::Command};

/// A lab whose one node runs on the archive's files.
fn lab_on(archive: &str) -> Lab {
    let lab = Lab::up("--clusters a --storage directory --security tls");
    lab.kill("a");
    ["storage", "a1/data"].iter().for_each(|old| fs::remove_dir_all(lab.path(old)).unwrap());
    let archive = format!("{}/tests/fixtures/{archive}", env!("CARGO_MANIFEST_DIR"));
    Process::start(
        Command::new("tar").args(["--no-same-owner", "-xzf", &archive, "-C"]).arg(lab.directory.path()),
    )
    .succeeds();
    lab
}

#[test]
fn version_1_of_every_stored_format_opens() {
    let lab = lab_on("version-1.tar.gz");
    let (node, files) = (lab.node("a"), lab.node("a").files());
    let indexes = || -> Vec<(PathBuf, u64)> {
        let paths = files.keys().map(|log| node.storage.join(log).with_extension("idx"));
        paths.filter_map(|path| Some((path.clone(), fs::metadata(path).ok()?.ino()))).collect()
    };
    let (indexed, identity) = (indexes(), fs::read(node.data.join("node.json")).unwrap());
    lab.start("a");

    assert_same(&node.ok("consume plain --no-follow"), &numbered(0..4000), "frames");
    assert_same(&node.ok("consume plain --no-follow --from 2000"), &numbered(2000..4000), "a seek");
    assert!(!indexed.is_empty() && indexes() == indexed, "the index was built again");
    assert_same(
        &node.run_on("consume plain --no-follow --checkpoint", &lab.path("checkpoint")).succeeds(),
        &numbered(10..4000),
        "a checkpoint",
    );
    for packed in ["lz4", "zstd"] {
        assert_same(&node.ok(&format!("consume {packed} --no-follow")), &numbered(0..500), packed);
    }
    assert_eq!(node.json("snapshot list prices")[0]["position"], 4);
    assert_eq!(node.ok("table prices --format raw"), b"7\n5\n");
    assert_eq!(node.ok("tail logs app.log --no-follow"), b"old\nnew\nnewer\n");
    node.run_on("tail logs --no-follow --into", &lab.path("mirror")).succeeds();
    assert_eq!(
        ["app.log.1", "app.log"].map(|name| fs::read_to_string(lab.path("mirror").join(name)).unwrap()),
        ["old\n", "new\nnewer\n"]
    );
    node.run("stream show deleted").fails(1, "deleted");
    assert_eq!(node.json("status")["topology_version"], 1);
    node.run_on("consume lz4 --count 1 --credential", &lab.path("reader.pem")).succeeds();
    node.run_on("consume zstd --count 1 --credential", &lab.path("reader.pem")).fails(1, "no right");
    assert!(node.files() == files && fs::read(node.data.join("node.json")).unwrap() == identity);

    assert_eq!(node.run("produce plain --print-acks").feed(b"more\n").succeeds(), b"0 4000\n");
    Process::start(tailcast("verify --data").arg(&node.storage)).succeeds();
}
