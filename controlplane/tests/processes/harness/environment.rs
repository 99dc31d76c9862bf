//! What a test needs of its machine, and skipping it where that is absent.

use std::io::Write;

/// Whether a test that needs root and DPDK can run. If not, it says so past the capture of test output.
pub fn is_privileged() -> bool {
    (rustix::process::geteuid().is_root() && cfg!(feature = "dpdk")) || skip("root and DPDK")
}

pub fn has_dpdk() -> bool {
    cfg!(feature = "dpdk") || skip("DPDK")
}

/// Whether nodes share syncs and write directly in the temporary directory.
pub fn has_local_disk() -> bool {
    tailcast_store::Device::of(&std::env::temp_dir()).is_some()
        || skip("TMPDIR on ext4 or XFS, and Linux 5.17")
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

/// The library that shifts the clock of a process which preloads it.
pub fn faketime() -> Option<String> {
    let library = format!("/usr/lib/{}-linux-gnu/faketime/libfaketimeMT.so.1", std::env::consts::ARCH);
    is_installed(&library).then_some(library)
}
