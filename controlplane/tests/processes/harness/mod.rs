//! Labs, commands and test data.

mod http;
mod lab;
pub mod machine;
mod process;
mod traffic;
mod wire;

pub use http::{http, metric};
pub use lab::{Lab, Node};
pub use process::{BINARY, Process, example, tailcast};
pub use traffic::{Traffic, client, read_all, replay};
pub use wire::Wire;

use std::{
    io::Write,
    time::{Duration, Instant},
};

/// Far longer than anything takes. It only turns a hang into a failure.
pub const PATIENCE: Duration = Duration::from_secs(120);

#[track_caller]
pub fn wait_for(what: &str, mut holds: impl FnMut() -> bool) {
    let began = Instant::now();
    while !holds() {
        assert!(began.elapsed() < PATIENCE, "timed out waiting for {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

/// Whether a test that needs root and DPDK can run. If not, it says so past the capture of test output.
pub fn is_privileged() -> bool {
    (rustix::process::geteuid().is_root() && cfg!(feature = "dpdk")) || skip("root and DPDK")
}

pub fn has_dpdk() -> bool {
    cfg!(feature = "dpdk") || skip("DPDK")
}

fn skip(needed: &str) -> bool {
    let test = std::thread::current().name().unwrap_or_default().to_owned();
    assert!(std::env::var_os("CI").is_none(), "{test} needs {needed}, and must not be skipped in CI");
    std::io::stderr().write_all(format!("SKIPPED {test}: it needs {needed}\n").as_bytes()).unwrap();
    false
}

/// Whether a test that needs a file of some package can run. If not, it says so past the capture of test output.
pub fn is_installed(path: &str) -> bool {
    std::path::Path::new(path).exists() || skip(path)
}

/// A file of the source tree.
pub fn in_tree(path: &str) -> String {
    format!("{}/../{path}", env!("CARGO_MANIFEST_DIR"))
}

/// A program that `scripts/setup --test` provides. If it is absent, that is said past the capture of test output.
pub fn program(name: &str) -> Option<std::process::Command> {
    let path = format!("{}:{}", std::env::var("PATH").unwrap(), in_tree("target/tools/bin"));
    let found = std::env::split_paths(&path).map(|directory| directory.join(name)).find(|path| path.exists());
    found.is_none().then(|| skip(name));
    found.map(std::process::Command::new)
}

/// About `bytes` of lines that hold every byte but the newline: empty ones, short ones, and some of many chunks.
pub fn lines(seed: u64, bytes: usize) -> Vec<u8> {
    let (mut rng, mut text) = (fastrand::Rng::with_seed(seed), Vec::new());
    while text.len() < bytes {
        let longest = [0, 100, 100, 2000, 2000, 2000, 2000, 40_000][rng.usize(..8)];
        let len = rng.usize(..=longest);
        text.extend(std::iter::repeat_with(|| rng.u8(..)).filter(|byte| *byte != b'\n').take(len));
        text.push(b'\n');
    }
    text
}

pub fn count(lines: &[u8]) -> usize {
    lines.iter().filter(|byte| **byte == b'\n').count()
}

#[track_caller]
pub fn assert_same(got: &[u8], expected: &[u8], what: &str) {
    if got != expected {
        let at = got.iter().zip(expected).take_while(|(a, b)| a == b).count();
        panic!("{what}: got {} bytes for {}, differing from byte {at}", got.len(), expected.len());
    }
}

/// One line for each number, of about a hundred bytes.
pub fn numbered(range: std::ops::Range<usize>) -> Vec<u8> {
    range
        .flat_map(|number| format!("{number:07} {}\n", "of a numbered line".repeat(5)).into_bytes())
        .collect()
}
