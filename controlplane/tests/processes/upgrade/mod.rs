//! The two promises, tried against the real programs of an earlier release. `scripts/upgrade-test` builds those, and
//! runs these tests. The ordinary run has [`crate::released`] instead.

mod attributes;
mod clients;
mod data;
mod mixed;
mod rollout;
mod surface;

use crate::harness::*;
use std::{
    ops::Range,
    path::{Path, PathBuf},
};

const KEYS: usize = 256;

/// A program of the earlier release.
pub fn old_program(name: &str) -> PathBuf {
    let directory = std::env::var_os("TAILCAST_OLD_RELEASE").expect("run this with scripts/upgrade-test");
    Path::new(&directory).join(name)
}

pub fn old_binary() -> PathBuf {
    let binary = old_program("tailcast");
    assert_ne!(binary.canonicalize().unwrap(), new_binary().canonicalize().unwrap());
    binary
}

fn new_binary() -> PathBuf {
    BINARY.into()
}

/// A lab in which every node runs `binary`.
fn lab_of(binary: &Path, options: &str) -> Lab {
    let lab = Lab::up_with(binary, options);
    lab.nodes().iter().for_each(|node| node.assert_runs(binary));
    lab
}

/// Produces numbered records, with keys that spread them over the shards.
#[track_caller]
fn produce_keyed(node: &Node, stream: &str, numbers: Range<usize>) {
    let line = |number| [format!("{}=", number % KEYS).into_bytes(), numbered(number..number + 1)].concat();
    let lines: Vec<u8> = numbers.flat_map(line).collect();
    node.run(&format!("produce {stream} --key-separator = --retry-for 2m")).feed(&lines).succeeds();
}

/// `output` has the first `count` records of [`produce_keyed`] once each, and those of each key in order.
#[track_caller]
fn assert_keyed(output: &[u8], count: usize, what: &str) {
    let by_key = |text: &[u8]| {
        let mut lines: Vec<&str> = str::from_utf8(text).unwrap().split_inclusive('\n').collect();
        lines.sort_by_key(|line| line[..7].parse::<usize>().unwrap() % KEYS);
        lines.concat().into_bytes()
    };
    assert_same(&by_key(output), &by_key(&numbered(0..count)), what);
}

/// Reads the first `count` records of [`produce_keyed`] by one path. A consumer that cannot use the cache reads the
/// files instead, so the right bytes alone would not show that the path works.
#[track_caller]
fn assert_cached(lab: &Lab, node: &Node, stream: &str, via: &str, count: usize) {
    let arguments = format!("consume {stream} --via {via} --no-failover --stats --count {count}");
    let mut consumer = Process::start(node.command(&arguments).env("TAILCAST_AGENT", lab.agent_socket()));
    let what = format!("stream {stream} at {} by {via}", node.name);
    assert_keyed(&consumer.succeeds(), count, &what);
    let counter = match via {
        "shm" => "shared_memory_bytes",
        "agent" => "agent_bytes",
        _ => "network_bytes",
    };
    assert!(consumer.stat(counter) > 0, "{what}: {}", consumer.stats());
}
