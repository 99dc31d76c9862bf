//! Losing, backing up and restoring a cluster's storage.

use super::{Lab, Node, Process, wait_for};
use rustix::process::Signal;
use std::{fs, path::Path, process::Command};

fn copy(from: &Path, to: &Path) {
    Process::start(Command::new("cp").arg("-a").arg(from).arg(to)).succeeds();
}

impl Lab {
    /// Returns once its processes have ended.
    pub fn kill_cluster(&self, cluster: &str) {
        for node in self.nodes_of(cluster) {
            node.signal(Signal::KILL);
            let is_running =
                || fs::read_dir(format!("/proc/{}/task", node.pid)).is_ok_and(|it| it.count() > 1);
            wait_for("a node to end", || !is_running());
        }
    }

    pub fn start_cluster(&self, cluster: &str) {
        self.nodes_of(cluster).iter().for_each(|node| self.start(&node.name));
    }

    /// The cluster must be idle.
    pub fn back_up(&self, cluster: &str) {
        copy(&self.node(cluster).storage, &self.path(&format!("backup-{cluster}")));
    }

    /// Kills the cluster, and puts its backup in the place of its storage.
    pub fn restore(&self, cluster: &str) {
        self.destroy(cluster);
        copy(&self.path(&format!("backup-{cluster}/.")), &self.node(cluster).storage);
    }

    /// Kills the cluster, and leaves its storage empty.
    pub fn destroy(&self, cluster: &str) {
        self.kill_cluster(cluster);
        let storage = self.node(cluster).storage;
        fs::remove_dir_all(&storage).unwrap();
        fs::create_dir(&storage).unwrap();
    }
}

impl Node {
    /// What `dump` reads of the directories that `stream show` names as set aside.
    pub fn set_aside(&self, stream: &str) -> Vec<u8> {
        let shown = self.json(&format!("stream show {stream}"));
        let directories = shown["set_aside"].as_array().into_iter().flatten();
        directories
            .flat_map(|path| self.run_on("dump", Path::new(path.as_str().unwrap())).succeeds())
            .collect()
    }

    /// Waits until the cluster gives exactly these lines.
    #[track_caller]
    pub fn await_lines(&self, stream: &str, expected: &[u8]) {
        wait_for(&format!("the records in {}", self.name), || {
            let mut consumer =
                self.run(&format!("consume {stream} --no-follow --no-failover --retry-for 1s"));
            consumer.status() == Some(0) && consumer.output() == expected
        });
    }

    #[track_caller]
    pub fn await_source(&self, stream: &str, source: &str) {
        wait_for(&format!("{} to hear of source {source}", self.name), || {
            let streams = self.json("stream list");
            streams
                .as_array()
                .unwrap()
                .iter()
                .any(|other| other["name"] == stream && other["source"] == source)
        });
    }

    /// Runs the first command in backquotes that begins with `tailcast` and then `beginning`, of its problems.
    #[track_caller]
    pub fn follow_advice(&self, beginning: &str) {
        let wanted = format!("tailcast {beginning}");
        self.await_problem(&wanted);
        let problems = self.json("status")["problems"].to_string();
        let command = problems.split('`').find(|text| text.starts_with(&wanted)).unwrap();
        self.ok(&command["tailcast".len()..]);
    }
}
