//! Files that leave a shipped directory, for a while or for good.

use crate::harness::*;
use rustix::thread::{CapabilitySet, remove_capability_from_bounding_set};
use std::{
    fs::{self, File, Permissions},
    io::Write,
    os::unix::fs::{MetadataExt, PermissionsExt},
    path::Path,
};

fn append(path: &Path, text: &str) {
    File::options().append(true).create(true).open(path).unwrap().write_all(text.as_bytes()).unwrap();
}

#[test]
fn a_file_that_is_moved_away_or_unreadable_for_a_while_comes_once() {
    // Permissions then bind this thread's children, even if they are root's. Other users have nothing to give up.
    for capability in [CapabilitySet::DAC_OVERRIDE, CapabilitySet::DAC_READ_SEARCH] {
        let _ = remove_capability_from_bounding_set(capability);
    }
    let lab = Lab::up("--clusters a");
    let (node, log, copy) = (lab.node("a"), lab.path("logs/in/log"), lab.path("copy/in/log"));
    node.ok("stream create s");
    fs::create_dir_all(lab.path("logs/in")).unwrap();
    let mut shipper = node.run_on("ship s", &lab.path("logs"));
    let (mut tail, mut mirror) = (node.run("tail s in/log"), node.run_on("tail s --into", &lab.path("copy")));
    tail.wait_for_log("waiting for \"in/log\", which is not being shipped", 1);
    let mut written = String::new();
    let mut write = |line: &str| {
        append(&log, line);
        written += line;
        tail.wait_for_output(written.len());
        assert_eq!(tail.output(), written.as_bytes());
        wait_for("the mirror", || fs::read(&copy).is_ok_and(|bytes| bytes == written.as_bytes()));
        copy.metadata().unwrap().ino()
    };
    let inode = write("first\n");

    fs::set_permissions(lab.path("logs/in"), Permissions::from_mode(0o300)).unwrap();
    shipper.wait_for_log("is not shipped until it can be read", 1);
    fs::set_permissions(lab.path("logs/in"), Permissions::from_mode(0o700)).unwrap();
    assert_eq!(write("after it was unreadable\n"), inode);

    let records = || node.json("stream show s")["shard_status"][0]["records"].clone();
    let before = records();
    fs::rename(&log, lab.path("away")).unwrap();
    wait_for("the shipper to miss the file", || records() != before);
    fs::rename(lab.path("away"), &log).unwrap();
    write("after a moment away\n");

    fs::rename(&log, lab.path("away")).unwrap();
    mirror.wait_for_log("removing \"in/log\": it has left the shipped directory", 1);
    drop(shipper);
    fs::rename(lab.path("away"), &log).unwrap();
    let _shipper = node.run_on("ship s", &lab.path("logs"));
    write("after a long absence and a restart\n");
}

#[test]
fn a_mirror_says_what_goes_and_destroys_no_last_copy_unless_forced() {
    let lab = Lab::up("--clusters a");
    let node = lab.node("a");
    let (logs, careful, forced) = (lab.path("logs"), lab.path("careful"), lab.path("forced"));
    let sync = |flags: &str, mirror: &Path| {
        let mut tail = node.run_on(&format!("tail s --no-follow {flags} --into"), mirror);
        tail.succeeds();
        tail.errors()
    };
    let ship = || node.run_on("ship s --no-follow", &logs).succeeds();
    node.ok("stream create s --roll-bytes 1");
    fs::create_dir(&logs).unwrap();
    ["old", "log", "log.1", "draft"].iter().for_each(|name| append(&logs.join(name), name));
    ship();
    append(&logs.join("log"), &"x".repeat(20_000));
    ship();
    for mirror in [&careful, &forced] {
        sync("", mirror);
        append(&mirror.join("notes"), "mine");
    }
    node.ok("stream update s --retain-bytes 16KiB");
    wait_for("retention", || node.oldest() >= 5);
    node.ok("stream update s --retain-bytes none");
    ["old", "log.1"].iter().for_each(|name| fs::remove_file(logs.join(name)).unwrap());
    fs::rename(logs.join("draft"), logs.join("final")).unwrap();
    append(&logs.join("notes"), "theirs");
    ship();

    let plan = sync("--dry-run", &careful);
    for line in
        ["would move \"old\"", "would move \"notes\"", "would remove \"log.1\"", "would remove \"draft\""]
    {
        assert!(plan.contains(line), "no {line} in {plan}");
    }
    assert!(careful.join("old").exists() && !careful.join("final").exists());
    assert!(sync("", &careful).contains("may be its last copy; with --force"));
    assert!(sync("--force", &forced).contains("removing \"old\""));
    for mirror in [&careful, &forced] {
        assert!(!mirror.join("old").exists() && fs::read(mirror.join("notes")).unwrap() == b"theirs");
    }
    let kept = careful.join(".tailcast/kept");
    assert_eq!(
        ["old", "notes"].map(|name| fs::read_to_string(kept.join(format!("{name}.kept-1"))).unwrap()),
        ["old", "mine"]
    );
    assert!(fs::read_dir(kept).unwrap().count() == 2 && !forced.join(".tailcast/kept").exists());

    // A new mirror lacks what retention has dropped, and one of a stream that is gone keeps its files.
    node.run_on("tail s --no-follow --into", &lab.path("late"))
        .fails(1, "ship the directory to a new stream");
    node.ok("stream delete s");
    node.ok("stream create s");
    ship();
    node.run_on("tail s --into", &careful).fails(1, "name a new or empty directory");
    sync("", &lab.path("new"));
    assert_eq!(fs::read(lab.path("new/log")).unwrap(), fs::read(careful.join("log")).unwrap());
}
