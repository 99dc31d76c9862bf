//! Plain files: `ship`, `tail`, and the library's readers.

use crate::harness::*;
use rustix::process::Signal;
use std::{
    collections::BTreeMap,
    fs::{self, File},
    io::{Read, Write},
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    process::Command,
};
use tailcast_client::{Client, ConsumerOptions};
use tokio::io::AsyncReadExt;

const LOGROTATE: &str = "/usr/sbin/logrotate";
/// A log for each way to rotate.
const STYLES: [(&str, &str); 4] = [
    ("create.log", "create"),
    ("copy.log", "copytruncate"),
    ("gzip.log", "create\ncompress"),
    ("in/late.log", "copytruncate\ncompress\ndelaycompress"),
];

/// An application's directory of logs, and all that it has written to each.
struct Logs<'a> {
    lab: &'a Lab,
    root: PathBuf,
    written: BTreeMap<&'static str, Vec<u8>>,
}

impl<'a> Logs<'a> {
    fn new(lab: &'a Lab, to: &str) -> Self {
        lab.node("a").ok(&format!("stream create s {to}"));
        fs::create_dir_all(lab.path("logs/in")).unwrap();
        Self { lab, root: lab.path("logs"), written: BTreeMap::new() }
    }

    fn append(&mut self, name: &'static str, bytes: usize) {
        let (written, mut file) = (
            self.written.entry(name).or_default(),
            File::options().append(true).create(true).open(self.root.join(name)).unwrap(),
        );
        let more = lines(fastrand::u64(..), bytes);
        file.write_all(&more).unwrap();
        written.extend(more);
    }

    fn append_to_all(&mut self) {
        STYLES.iter().for_each(|(name, _)| self.append(name, 50_000));
    }

    fn rotate(&self, keep: usize) {
        let config = STYLES.map(|(name, style)| {
            format!("{name} {{\nrotate {keep}\nnomail\n{style}\n}}\n").replacen(
                name,
                &format!("/proc/self/cwd/{name}"),
                1,
            )
        });
        fs::write(self.lab.path("logrotate.conf"), config.concat()).unwrap();
        Process::start(Command::new(LOGROTATE).current_dir(&self.root).args([
            "--force",
            "--state",
            "../logrotate.state",
            "../logrotate.conf",
        ]))
        .succeeds();
    }

    fn ship(&self, flags: &str) -> Process {
        self.lab.node("a").run_on(&format!("ship s {flags}"), &self.root)
    }

    /// Waits until each log has arrived whole.
    #[track_caller]
    fn await_tails(&self, tails: &mut [Process]) {
        for (tail, (name, _)) in tails.iter_mut().zip(STYLES) {
            tail.wait_for_output(self.written[name].len());
            assert_same(&tail.output(), &self.written[name], name);
        }
    }
}

fn tree(root: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let entries = ["", "in"].into_iter().flat_map(|inner| fs::read_dir(root.join(inner))).flatten().flatten();
    entries
        .filter_map(|entry| {
            Some((entry.path().strip_prefix(root).ok()?.to_owned(), fs::read(entry.path()).ok()?))
        })
        .collect()
}

fn tails(node: &Node) -> [Process; 4] {
    STYLES.map(|(name, _)| node.run(&format!("tail s {name}")))
}

#[test]
fn logs_that_logrotate_rotates_arrive_identical_two_hops_away() {
    if !is_installed(LOGROTATE) {
        return;
    }
    let lab = Lab::up("--clusters a,b,c");
    let (mut logs, far, copy) =
        (Logs::new(&lab, "--to c --compression lz4"), lab.node("c"), lab.path("copy"));
    logs.append_to_all();
    logs.rotate(3);
    let (_shipper, mut tails, mut mirror) = (logs.ship(""), tails(&far), far.run_on("tail s --into", &copy));
    logs.await_tails(&mut tails);
    for round in 0..6 {
        logs.append_to_all();
        logs.rotate(3);
        logs.append_to_all();
        logs.await_tails(&mut tails);
        if round == 3 {
            mirror.signal(Signal::KILL);
            mirror.status();
            mirror = far.run_on("tail s --into", &copy);
        }
    }
    wait_for("the mirror", || tree(&copy) == tree(&logs.root));
    assert_eq!([far.hops("s"), tree(&copy).len().to_string()], ["a>b b>c", "16"]);
    assert_eq!(far.json("tail s --list").as_array().unwrap().len(), 16);
    far.run_on("tail s --no-follow --into", &lab.path("late")).succeeds();
    assert!(tree(&lab.path("late")) == tree(&logs.root));
    logs.ship("").fails(1, "is being shipped already");
    far.run_on("tail s --into", &logs.root).fails(1, "name a new or empty directory");
}

#[test]
fn several_rotations_while_the_shipper_is_paused_or_dead_lose_nothing_or_say_so() {
    if !is_installed(LOGROTATE) {
        return;
    }
    for signal in [Signal::STOP, Signal::KILL] {
        let lab = Lab::up("--clusters a");
        let (mut logs, mut tails) = (Logs::new(&lab, ""), tails(&lab.node("a")));
        logs.append_to_all();
        let mut shipper = logs.ship("");
        logs.await_tails(&mut tails);
        let mut away = |logs: &mut Logs, rotations, keep| {
            shipper.signal(signal);
            for _ in 0..rotations {
                logs.append_to_all();
                logs.rotate(keep);
            }
            logs.append_to_all();
            if signal == Signal::KILL {
                shipper.status();
                shipper = logs.ship("");
            }
            shipper.signal(Signal::CONT);
        };
        for rotations in [3, 1, 2] {
            away(&mut logs, rotations, 4);
            logs.await_tails(&mut tails);
        }
        // Now logrotate deletes files that the shipper has never seen.
        away(&mut logs, 4, 2);
        for (tail, (name, _)) in tails.iter_mut().zip(STYLES) {
            tail.fails(1, "skip gaps");
            assert!(logs.written[name].starts_with(&tail.output()), "{name}");
            let last = fs::read(logs.root.join(name)).unwrap();
            wait_for("the rest", || {
                lab.node("a").ok(&format!("tail s {name} --no-follow --skip-gaps")).ends_with(&last)
            });
        }
    }
}

#[test]
fn a_file_that_is_truncated_or_whose_inode_is_reused_is_never_resumed_at_its_old_offset() {
    let lab = Lab::up("--clusters a");
    let (mut logs, node) = (Logs::new(&lab, ""), lab.node("a"));
    let (path, mut expected) = (logs.root.join("app"), Vec::new());
    logs.append("other", 100);
    let mut inodes = Vec::new();
    // Written in place, it keeps its inode, and is longer or shorter than what has been shipped.
    for (seed, bytes) in [(1, 3000), (2, 9000), (3, 1000), (4, 300_000)] {
        fs::write(&path, lines(seed, bytes)).unwrap();
        inodes.push(path.metadata().unwrap().ino());
        expected.extend(lines(seed, bytes));
        logs.ship("--no-follow").succeeds();
        logs.ship("--no-follow").succeeds();
        assert_same(&node.ok("tail s app --no-follow --skip-gaps"), &expected, "the log");
    }
    assert!(inodes.iter().all(|inode| *inode == inodes[0]));
    let mut strict = node.run("tail s app");
    strict.fails(
        1,
        &format!(
            "app was truncated, replaced or removed after byte {} had been shipped",
            lines(1, 3000).len()
        ),
    );
    assert_eq!(strict.output(), lines(1, 3000));

    // The inode passes to a file of another name, while a file of the same content has a new one.
    fs::rename(logs.root.join("other"), logs.root.join("third")).unwrap();
    fs::write(logs.root.join("other"), &logs.written["other"]).unwrap();
    fs::write(logs.root.join("third"), lines(5, 5000)).unwrap();
    logs.append("other", 100);
    logs.ship("--no-follow").succeeds();
    assert_eq!(
        [node.ok("tail s other --no-follow"), node.ok("tail s third --no-follow")],
        [logs.written["other"].clone(), lines(5, 5000)]
    );
    node.run("tail s absent --no-follow").fails(1, "no file \"absent\" was found");
    node.produce("s", b"a line\n");
    logs.ship("").fails(1, "give it a stream of its own");
}

#[test]
fn the_library_offers_a_shipped_file_as_read_and_async_read() {
    let lab = Lab::up("--clusters a");
    let (mut logs, node) = (Logs::new(&lab, ""), lab.node("a"));
    logs.append("in/data", 1 << 20);
    let (_shipper, mut follower) =
        (logs.ship(""), client(&node).file("s", "in/data", ConsumerOptions::new()).unwrap());
    logs.append("in/data", 1000);
    let mut got = vec![0; logs.written["in/data"].len()];
    follower.read_exact(&mut got).unwrap();
    assert_same(&got, &logs.written["in/data"], "Read");
    tokio::runtime::Runtime::new().unwrap().block_on(async {
        let mut reader = Client::new(&node.server)
            .unwrap()
            .file("s", "in/data", ConsumerOptions::new().follow(false))
            .await
            .unwrap();
        let mut whole = Vec::new();
        reader.read_to_end(&mut whole).await.unwrap();
        assert_same(&whole, &got, "AsyncRead");
    });
}
