//! Nodes within the limits of a cgroup. The kernel's files are stood in for here, and scripts/cgroup-test has real ones.

use crate::{
    doctor::{assert_finds, findings},
    harness::*,
};
use std::{fs, process::Command};

/// Runs a command whose cgroup seems to be the site's directory `cgroup/node`, of either version.
fn run_limited(site: &Site, arguments: &str) -> Process {
    let top = site.path("cgroup").display().to_string().replace(' ', "\\040");
    let mounts = format!(
        "1 0 0:1 / {top} rw - cgroup2 none rw\n2 0 0:2 / {top} rw - cgroup none rw,memory,cpu,hugetlb\n"
    );
    site.write("mountinfo", &mounts);
    site.write("memberships", "1:memory,cpu,hugetlb:/node\n0::/node\n");
    let script = "mount --bind memberships /proc/$$/cgroup && mount --bind mountinfo /proc/$$/mountinfo && exec \"$0\" \"$@\"";
    let mut command = Command::new("unshare");
    command.args(["--mount", "sh", "-c", script, BINARY]).args(arguments.split(' '));
    Process::start(command.current_dir(site.path("")))
}

#[test]
fn the_default_cache_fits_the_cgroup_and_a_config_that_does_not_is_named() {
    if !is_privileged() {
        return;
    }
    let version_1 = [
        ("memory.limit_in_bytes", "268435456"),
        ("node/cpu.cfs_quota_us", "50000"),
        ("node/cpu.cfs_period_us", "100000"),
        ("node/hugetlb.2MB.limit_in_bytes", "0"),
    ];
    let version_2 =
        [("memory.max", "268435456"), ("node/cpu.max", "50000 100000"), ("node/hugetlb.2MB.max", "0")];
    for files in [&version_1[..], &version_2] {
        let site = Site::new();
        fs::create_dir_all(site.path("cgroup/node")).unwrap();
        files.iter().for_each(|(file, text)| site.write(&format!("cgroup/{file}"), text));
        let configure =
            |keys: &str| site.write("node.toml", &format!("listen = 'HOST:7400'\ndata = 'data'\n{keys}"));
        let status_with = |keys| {
            configure(keys);
            let mut node = run_limited(&site, "serve --config node.toml");
            node.wait_for_log("is ready", 1);
            site.json(7400, "status")
        };
        let status = status_with("");
        assert_eq!(
            (status["cache_bytes"].as_u64(), status["problems"].to_string()),
            (Some(128 << 20), "[]".into())
        );

        let expected =
            ["its cgroup's limit of 256.0 MiB; lower `cache.size`", "busy loops take 1 of the 0.5 cores"];
        assert_finds(
            &status_with("cache.size = '1GiB'\nloops.polling = 'busy'")["problems"].to_string(),
            &expected,
        );
        assert_finds(&findings(run_limited(&site, "doctor --json --config node.toml")), &expected);

        configure("cache.memory = 'hugetlb'");
        run_limited(&site, "serve --config node.toml")
            .fails(1, "of hugepages, and this process's cgroup allows 0");
    }
}
