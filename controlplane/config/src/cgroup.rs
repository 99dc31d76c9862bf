//! The limits that control groups, of version 1 or 2, put on this process. A group's ancestors limit it too.
//!
//! A set of processors needs nothing here, since it shows in the process's affinity.

use std::{
    fs,
    path::{Path, PathBuf},
    sync::LazyLock,
};

/// Version 1 writes a number near 2^63 for no limit.
const UNLIMITED: u64 = 1 << 62;

static CURRENT: LazyLock<Limits> = LazyLock::new(|| Limits::read(Path::new("/")));

/// `None` is no limit, or one that cannot be read.
#[derive(Debug, Default, PartialEq)]
pub struct Limits {
    memory_bytes: Option<u64>,
    millicores: Option<u64>,
    /// In pages of 2 MiB, and in those of 1 GiB.
    hugepage_bytes: [Option<u64>; 2],
}

impl Limits {
    /// As they were when this was first called.
    pub fn current() -> &'static Self {
        &CURRENT
    }

    pub fn memory_bytes(&self) -> Option<u64> {
        self.memory_bytes
    }

    /// The processor time that it may use, in thousandths of a core.
    pub fn millicores(&self) -> Option<u64> {
        self.millicores
    }

    pub fn hugepage_bytes(&self, page_bytes: u64) -> Option<u64> {
        self.hugepage_bytes[usize::from(page_bytes == 1 << 30)]
    }

    fn read(root: &Path) -> Self {
        let least = |controller: &str, limits: &dyn Fn(&Path) -> Vec<Option<u64>>| {
            let groups = groups(root, controller);
            groups.iter().flat_map(|group| limits(group)).flatten().filter(|limit| *limit < UNLIMITED).min()
        };
        let hugepages = |size: &str| {
            let files = ["max", "rsvd.max", "limit_in_bytes", "rsvd.limit_in_bytes"];
            least("hugetlb", &|group| {
                files.map(|file| number(group, &format!("hugetlb.{size}.{file}"), 0)).into()
            })
        };
        Self {
            memory_bytes: least("memory", &memory_limits),
            millicores: least("cpu", &processor_limits),
            hugepage_bytes: ["2MB", "1GB"].map(hugepages),
        }
    }
}

/// The word at `index` in one of the group's files. No limit is written as `max` or as -1.
fn number(group: &Path, file: &str, index: usize) -> Option<u64> {
    fs::read_to_string(group.join(file)).ok()?.split_whitespace().nth(index)?.parse().ok()
}

fn memory_limits(group: &Path) -> Vec<Option<u64>> {
    // Version 1 also tells of the ancestors that a container cannot see.
    let stat = fs::read_to_string(group.join("memory.stat")).unwrap_or_default();
    let inherited =
        stat.lines().find_map(|line| line.strip_prefix("hierarchical_memory_limit ")?.parse().ok());
    let own = ["memory.max", "memory.high", "memory.limit_in_bytes"].map(|file| number(group, file, 0));
    own.into_iter().chain([inherited]).collect()
}

fn processor_limits(group: &Path) -> Vec<Option<u64>> {
    let share = |quota: Option<u64>, period: Option<u64>| quota?.checked_mul(1000)?.checked_div(period?);
    vec![
        share(number(group, "cpu.max", 0), number(group, "cpu.max", 1)),
        share(number(group, "cpu.cfs_quota_us", 0), number(group, "cpu.cfs_period_us", 0)),
    ]
}

/// The directories of this process's group and its visible ancestors, in each hierarchy that may have `controller`.
fn groups(root: &Path, controller: &str) -> Vec<PathBuf> {
    let [memberships, mounts] = ["cgroup", "mountinfo"].map(|file| {
        String::from_utf8_lossy(&fs::read(root.join("proc/self").join(file)).unwrap_or_default()).into_owned()
    });
    let lists = |list: &str| list.split(',').any(|name| name == controller);
    let of_mount = |line: &str| {
        let (place, kind) = line.split_once(" - ")?;
        let is_unified = match Vec::from_iter(kind.split(' '))[..] {
            ["cgroup2", ..] => true,
            ["cgroup", _, options] if lists(options) => false,
            _ => return None,
        };
        let own = memberships.lines().find_map(|line| {
            let (controllers, path) = line.split_once(':')?.1.split_once(':')?;
            if is_unified { controllers.is_empty() } else { lists(controllers) }.then_some(path)
        })?;
        // A container's mount may show only the container's own part of the hierarchy.
        let mut fields =
            place.split(' ').skip(3).map(|path| path.replace("\\040", " ").replace("\\134", "\\"));
        let below =
            Path::new(own).strip_prefix(fields.next()?).ok().filter(|below| !below.starts_with(".."))?;
        let top = root.join(fields.next()?.trim_start_matches('/'));
        Some(Vec::from_iter(below.ancestors().map(|ancestor| top.join(ancestor))))
    };
    mounts.lines().filter_map(of_mount).flatten().collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(test: &str, files: &[(&str, &str)]) -> Limits {
        let root = std::env::temp_dir().join(format!("tailcast-cgroup-{test}-{}", std::process::id()));
        for (path, text) in files {
            let path = root.join(path);
            fs::create_dir_all(path.parent().unwrap()).and_then(|()| fs::write(&path, text)).unwrap();
        }
        let limits = Limits::read(&root);
        fs::remove_dir_all(root).unwrap();
        limits
    }

    #[test]
    fn the_least_limit_of_a_group_and_its_ancestors_counts() {
        let limits = read(
            "2",
            &[
                ("proc/self/cgroup", "0::/pod/node\n"),
                ("proc/self/mountinfo", "30 23 0:26 / /c rw shared:4 - cgroup2 cgroup2 rw,nsdelegate\n"),
                ("c/pod/memory.max", "1000\n"),
                ("c/pod/cpu.max", "max 100000\n"),
                ("c/pod/node/memory.max", "max\n"),
                ("c/pod/node/memory.high", "2000\n"),
                ("c/pod/node/cpu.max", "150000 100000\n"),
                ("c/pod/node/hugetlb.2MB.max", "0\n"),
                ("c/other/memory.max", "1\n"),
            ],
        );
        assert_eq!(
            limits,
            Limits { memory_bytes: Some(1000), millicores: Some(1500), hugepage_bytes: [Some(0), None] }
        );
    }

    #[test]
    fn version_1_is_read_from_a_mount_of_the_containers_own_group() {
        let mounts = "1 1 0:1 /docker/x /m ro - cgroup cgroup rw,memory\n\
                      2 1 0:2 /docker/x /c ro - cgroup cgroup rw,cpu,cpuacct\n\
                      3 1 0:3 /docker/x /h ro - cgroup cgroup rw,hugetlb\n";
        let limits = read(
            "1",
            &[
                (
                    "proc/self/cgroup",
                    "3:hugetlb:/docker/x\n2:cpu,cpuacct:/docker/x\n1:memory:/docker/x\n0::/\n",
                ),
                ("proc/self/mountinfo", mounts),
                ("m/memory.limit_in_bytes", "9223372036854771712\n"),
                ("m/memory.stat", "cache 0\nhierarchical_memory_limit 4096\n"),
                ("c/cpu.cfs_quota_us", "50000\n"),
                ("c/cpu.cfs_period_us", "100000\n"),
                ("h/hugetlb.2MB.limit_in_bytes", "9223372036852678656\n"),
            ],
        );
        assert_eq!(
            limits,
            Limits { memory_bytes: Some(4096), millicores: Some(500), hugepage_bytes: [None; 2] }
        );
        assert_eq!(read("none", &[("proc/self/cgroup", "junk")]), Limits::default());
    }
}
