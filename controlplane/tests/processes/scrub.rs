//! A node finds damaged and missing bytes in its files, and replaces them from another cluster by itself.

use crate::harness::*;
use serde_json::json;
use std::{
    fs::{self, File},
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
    time::Instant,
};

const OFTEN: &str = "--set disk.scrub_every=300ms";

/// Its files in order.
fn paths(node: &Node) -> Vec<PathBuf> {
    node.files().into_keys().map(|path| node.storage.join(path)).collect()
}

fn open(path: &Path) -> File {
    File::options().read(true).write(true).open(path).unwrap()
}

fn flip(path: &Path, at: u64) {
    let (file, mut byte) = (open(path), [0]);
    file.read_exact_at(&mut byte, at).unwrap();
    file.write_all_at(&[byte[0] ^ 4], at).unwrap();
}

/// Flips a bit in one of the `numbered` records.
fn flip_record(node: &Node, number: usize) {
    let text = format!("{number:07} ");
    let find = |(path, bytes): (PathBuf, Vec<u8>)| {
        Some((path, bytes.windows(8).position(|it| it == text.as_bytes())?))
    };
    let (path, at) = node.files().into_iter().find_map(find).unwrap();
    flip(&node.storage.join(path), at as u64);
}

/// Stream `s` has several files in each cluster.
fn fill(lab: &Lab, to: &str, input: &[u8]) {
    lab.node("a").ok(&format!("stream create s --to {to} --roll-bytes 64KiB --cache-bytes 2MiB"));
    lab.node("a").produce("s", input);
    lab.assert_same_files();
}

#[track_caller]
fn await_no_problem(node: &Node) {
    wait_for("the problems to end", || node.json("status")["problems"] == json!([]));
}

#[test]
fn a_running_source_and_its_copy_repair_each_others_flipped_cut_and_removed_files() {
    let lab = Lab::up(&format!("--clusters a,b --security tls {OFTEN}"));
    let (a, b) = (lab.node("a"), lab.node("b"));
    let input = [numbered(0..4000), vec![b'x'; 3 << 20], b"\n".into(), numbered(4000..4100)].concat();
    fill(&lab, "b", &input);
    let whole = a.files();
    let (ours, theirs) = (paths(&a), paths(&b));
    let long = ours.iter().position(|path| fs::metadata(path).unwrap().len() > 3 << 20).unwrap();
    fs::remove_file(&ours[0]).unwrap();
    open(&ours[2]).set_len(30_000).unwrap();
    flip(&ours[long], 2 << 20);
    flip_record(&a, 4050);
    [3, 20_000, 40_000].into_iter().for_each(|at| flip(&theirs[1], at));
    open(&theirs[6]).write_all_at(&[0; 8192], 4096).unwrap();
    [4, 5].into_iter().for_each(|number| fs::remove_file(&theirs[number]).unwrap());

    wait_for("the repairs", || a.files() == whole && b.files() == whole);
    a.produce("s", b"last\n");
    lab.assert_everywhere("s", &[&input[..], b"last\n"].concat());
    [a, b].iter().for_each(await_no_problem);
}

#[test]
fn files_that_were_lost_while_a_source_was_down_come_back_and_trimmed_ones_do_not() {
    let lab = Lab::up(&format!("--clusters a,b {OFTEN}"));
    let (a, b) = (lab.node("a"), lab.node("b"));
    fill(&lab, "b", &numbered(0..3000));
    // A last file so short that opening the shard reads the one before it too.
    a.ok("stream update s --roll-bytes 100");
    a.produce("s", &numbered(3000..3001));
    lab.assert_same_files();
    let (whole, files) = (a.files(), paths(&a));
    lab.kill("a");
    [0, 1, 3].into_iter().for_each(|number| fs::remove_file(&files[number]).unwrap());
    open(&files[files.len() - 2]).set_len(100).unwrap();
    let mut verify = Process::start(tailcast("verify --data").arg(&a.data));
    verify.fails(1, "some files are damaged");
    assert!(String::from_utf8(verify.output()).unwrap().contains("the oldest files"));
    lab.kill("b");
    lab.start("a");
    a.await_problem(
        "are missing, from record 0 on, and no other cluster has given the bytes (cluster b: cannot reach",
    );
    assert_eq!(a.oldest(), 0);

    lab.start("b");
    wait_for("the repairs", || a.files() == whole && b.files() == whole);
    await_no_problem(&a);
    wait_for("the cache to be dropped", || a.access("s").incarnation > 0);
    lab.assert_everywhere("s", &numbered(0..3001));

    a.ok("stream update s --retain-bytes 100KiB");
    wait_for("the trim", || a.files().len() < 5);
    a.ok("stream update s --retain-bytes none");
    lab.restart("a");
    let a = lab.node("a");
    wait_for("two scrubs", || a.metric("scrubbed_bytes_total") > 2.0 * a.stored_bytes() as f64);
    assert!(a.oldest() > 0 && a.metric("damaged_files") == 0.0 && a.metric("files_repaired_total") == 0.0);
}

#[test]
fn damage_that_no_cluster_can_repair_is_a_problem_whose_remedies_work() {
    let lab = Lab::up(&format!("--clusters a --set disk.scrub_rate=1MiB {OFTEN}"));
    let (began, node, input) = (Instant::now(), lab.node("a"), numbered(0..4000));
    node.ok("stream create s --roll-bytes 64KiB");
    node.produce("s", &input);
    let files = paths(&node);
    let backup = fs::read(&files[0]).unwrap();
    flip(&files[1], 20_000);
    lab.kill("a");
    fs::remove_file(&files[0]).unwrap();
    lab.start("a");
    node.await_problem("is damaged from byte");
    node.await_problem("put the file back from a backup");
    wait_for("both files to be counted", || node.metric("damaged_files") == 2.0);
    assert_eq!(node.ok("consume s --from 2000 --no-follow"), numbered(2000..4000));

    fs::write(&files[0], backup).unwrap();
    wait_for("the backup to count", || {
        node.metric("damaged_files") == 1.0 && node.access("s").incarnation > 0
    });
    assert_eq!(node.ok("consume s --count 100"), numbered(0..100));
    node.ok("stream update s --retain-bytes 128KiB");
    wait_for("the trim", || node.files().len() < 5 && !files[1].exists());
    await_no_problem(&node);
    assert!(node.metric("scrubbed_bytes_total") < (began.elapsed().as_secs_f64() + 1.0) * f64::from(1 << 20));

    node.ok("stream update s --retain-bytes none");
    lab.kill("a");
    let (oldest, kept) = (paths(&node).remove(0), node.files().len() - 1);
    [oldest.with_extension("first"), oldest].iter().for_each(|path| fs::remove_file(path).unwrap());
    lab.start("a");
    assert!(input.ends_with(&node.ok("consume s --no-follow")));
    assert_eq!(node.json("stream show s")["shard_status"][0]["files"], kept);
}

#[test]
fn bytes_are_not_taken_from_a_cluster_with_another_history() {
    let lab = Lab::up(&format!("--clusters a,b {OFTEN}"));
    let (a, b) = (lab.node("a"), lab.node("b"));
    fill(&lab, "b", &numbered(0..100));
    lab.back_up("a");
    a.produce("s", &numbered(100..200));
    lab.assert_same_files();
    lab.kill("b");
    lab.restore("a");
    lab.start("a");
    // They have the same sequences as those that the copy has.
    a.produce("s", &numbered(500..600));
    lab.start("b");
    b.await_state("s", "diverged");

    let whole = b.files();
    flip_record(&b, 150);
    let damaged = b.files();
    flip_record(&b, 50);
    b.await_problem("cluster a: it has another history from record 100 on");
    wait_for("the shared records to be repaired", || b.files() == damaged);
    a.run_on("repair", &b.data).fails(1, "it has another history from record 100 on");
    assert!(b.files() == damaged && damaged != whole);
}

#[test]
fn a_consumers_request_reaches_the_shards_owner_and_too_many_are_refused() {
    let lab = Lab::up("--clusters a,b --nodes 2,1");
    fill(&lab, "b", &numbered(0..2000));
    let (owner, others) = lab.owner_and_others("a", "s");
    let (whole, id) = (owner.files(), owner.access("s").stream.id);
    wait_for("the day's scrub", || owner.metric("scrubbed_bytes_total") > 0.0);
    let request = |shard: u32, offset: u64| {
        let body = json!({"id": id, "shard": shard, "offset": offset}).to_string();
        http_with("POST", &others[0].server, "/v1/streams/s/repair", &body)
    };
    // The first scrub may still find the first.
    for repairs in [1.0, 2.0] {
        flip_record(&owner, 10);
        wait_for("the repair", || {
            request(0, 1000).0 == 200 && owner.metric("files_repaired_total") == repairs
        });
        assert!(owner.files() == whole);
    }
    assert_eq!(owner.access("s").incarnation, 0, "a cache that is right is kept");

    let (status, why) = request(7, 0);
    assert!(status == 422 && why.contains("has no shard 7"), "{why}");
    let mut offsets = (0..).map(|number| (1 << 40) + number);
    assert_eq!(request(0, u64::MAX).0, 200);
    wait_for("a refusal", || (0..40).any(|_| request(0, offsets.next().unwrap()).0 == 503));
    lab.assert_everywhere("s", &numbered(0..2000));
}

#[test]
fn a_shard_that_cannot_be_opened_on_shared_storage_gets_its_records_back() {
    let (lab, input) = (Lab::up(&format!("--clusters a,b --storage directory {OFTEN}")), numbered(0..2000));
    fill(&lab, "b", &input);
    let files = paths(&lab.node("a"));
    lab.kill("a");
    open(files.last().unwrap()).set_len(1000).unwrap();
    fs::remove_file(&files[1]).unwrap();
    lab.start("a");
    let contents = |cluster: &str| lab.node(cluster).files().into_values().collect::<Vec<_>>();
    wait_for("the repairs", || contents("a") == contents("b"));
    lab.node("a").produce("s", b"last\n");
    assert_same(
        &lab.node("a").ok("consume s --no-follow --no-failover"),
        &[&input[..], b"last\n"].concat(),
        "the source",
    );
}
