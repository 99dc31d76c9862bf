//! The kernel's files.

use super::page_pool::PagePool;
use anyhow::{Context, Result};
use std::{
    collections::BTreeSet,
    fs,
    path::{Path, PathBuf},
    process::Command,
};

/// `root` is `/`, or a directory with a copy of some machine's `sys` and `proc`.
#[derive(Clone, Debug)]
pub struct System {
    pub root: PathBuf,
}

impl Default for System {
    fn default() -> Self {
        Self { root: "/".into() }
    }
}

/// The names in a directory, in order. One that is absent has none.
pub fn names_in(directory: &Path) -> BTreeSet<String> {
    let entries = fs::read_dir(directory).into_iter().flatten().flatten();
    entries.map(|entry| entry.file_name().to_string_lossy().into_owned()).collect()
}

/// By way of `id`, which knows every source of users.
pub fn user_id(name: &str) -> Option<u32> {
    String::from_utf8(Command::new("id").args(["-u", "--", name]).output().ok()?.stdout)
        .ok()?
        .trim()
        .parse()
        .ok()
}

impl System {
    pub fn path(&self, path: impl AsRef<Path>) -> PathBuf {
        self.root.join(path)
    }

    pub fn read(&self, path: impl AsRef<Path>) -> Option<String> {
        Some(fs::read_to_string(self.path(path)).ok()?.trim().to_owned())
    }

    pub fn write(&self, path: impl AsRef<Path>, text: &str) -> Result<()> {
        let path = self.path(path);
        fs::write(&path, text)
            .with_context(|| format!("cannot write {:?} to {}", text.trim(), path.display()))
    }

    /// The last part of a link's target.
    pub fn link(&self, path: impl AsRef<Path>) -> Option<String> {
        Some(fs::read_link(self.path(path)).ok()?.file_name()?.to_string_lossy().into_owned())
    }

    /// A file such as `0-3,8`.
    pub fn cpus(&self, path: impl AsRef<Path>) -> BTreeSet<usize> {
        let range = |text: &str| {
            let (first, last) = text.split_once('-').unwrap_or((text, text));
            Some(first.parse().ok()?..=last.parse::<usize>().ok()?.min(1 << 16))
        };
        self.read(path).unwrap_or_default().split(',').filter_map(range).flatten().collect()
    }

    pub fn numa_node_of(&self, core: usize) -> u32 {
        let names = names_in(&self.path(format!("sys/devices/system/cpu/cpu{core}")));
        names.iter().find_map(|name| name.strip_prefix("node")?.parse().ok()).unwrap_or(0)
    }

    /// A kernel without NUMA has only the pools of the whole machine.
    pub fn pool_file(&self, pool: PagePool, name: &str) -> String {
        let node = format!("sys/devices/system/node/node{}", pool.numa_node);
        let base = if self.path(&node).exists() { &node } else { "sys/kernel/mm" };
        format!("{base}/hugepages/hugepages-{}kB/{name}_hugepages", pool.page_bytes >> 10)
    }

    /// `None` if the machine has no pages of this size.
    pub fn pages(&self, pool: PagePool, name: &str) -> Option<u64> {
        self.read(self.pool_file(pool, name))?.parse().ok()
    }

    /// The first word after `name`, on the line that begins with that.
    fn field(&self, file: &str, name: &str) -> Option<String> {
        let text = self.read(file)?;
        Some(text.lines().find_map(|line| line.strip_prefix(name))?.split_whitespace().next()?.to_owned())
    }

    /// This process's, as a bit for each.
    pub fn capabilities(&self) -> Option<u64> {
        u64::from_str_radix(&self.field("proc/self/status", "CapEff:")?, 16).ok()
    }

    /// What this process may lock. `None` is no limit.
    pub fn lock_limit(&self) -> Option<u64> {
        const CAP_IPC_LOCK: u64 = 1 << 14;
        let capabilities = self.capabilities()?;
        self.field("proc/self/limits", "Max locked memory")?
            .parse()
            .ok()
            .filter(|_| capabilities & CAP_IPC_LOCK == 0)
    }

    /// The interfaces of the default routes, and those beneath them in bonds, bridges and VLANs.
    pub fn default_interfaces(&self) -> BTreeSet<String> {
        let [v4, v6] =
            ["proc/net/route", "proc/net/ipv6_route"].map(|file| self.read(file).unwrap_or_default());
        let is_zero = |field: &str| field.bytes().all(|digit| digit == b'0');
        let default = |line: &str, mask: usize, name: usize| {
            let fields: Vec<&str> = line.split_whitespace().collect();
            is_zero(fields.get(mask)?).then_some((*fields.get(name)?).to_owned())
        };
        let routes = v4
            .lines()
            .filter_map(|line| default(line, 7, 0))
            .chain(v6.lines().filter_map(|line| default(line, 1, 9)));
        let mut open = Vec::from_iter(routes);
        let mut found = BTreeSet::new();
        while let Some(name) = open.pop() {
            let beneath = names_in(&self.path("sys/class/net").join(&name));
            if found.insert(name) {
                open.extend(
                    beneath.iter().filter_map(|entry| Some(entry.strip_prefix("lower_")?.to_owned())),
                );
            }
        }
        found
    }

    /// Each interrupt that is delivered to one of `cores`. That of a device's queue for one core cannot be moved.
    pub fn interrupts_on(&self, cores: &[usize]) -> Vec<String> {
        let reaches = |irq: &String| {
            cores
                .iter()
                .any(|core| self.cpus(format!("proc/irq/{irq}/effective_affinity_list")).contains(core))
        };
        names_in(&self.path("proc/irq")).into_iter().filter(reaches).collect()
    }
}
