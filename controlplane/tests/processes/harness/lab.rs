//! A lab that `scripts/lab` runs.

use super::{Process, assert_same, count, nfs, pause, process::BINARY, tailcast_at, wait_for};
use rustix::process::{Pid, Signal, kill_process};
use serde::Deserialize;
use serde_json::Value;
use std::{
    collections::BTreeMap,
    fs,
    path::{Path, PathBuf},
    process::Command,
};
use tailcast_api::AdminClient;
use tailcast_trust::CredentialFile;
use tempfile::TempDir;

pub struct Lab {
    pub directory: TempDir,
    /// What nodes and agents are started from, and what runs the commands.
    binary: PathBuf,
}

#[derive(Clone, Deserialize)]
pub struct Node {
    pub name: String,
    cluster: String,
    pub pid: i32,
    pub server: String,
    /// In a lab with `--kafka on`.
    pub kafka: Option<String>,
    pub config: PathBuf,
    pub data: PathBuf,
    pub storage: PathBuf,
    /// What runs the commands that are addressed to it.
    #[serde(skip)]
    command_line: PathBuf,
}

impl Lab {
    /// `options` are those of `scripts/lab up`.
    pub fn up(options: &str) -> Self {
        Self::up_with(Path::new(BINARY), options)
    }

    /// The same with another binary, such as an earlier release's.
    pub fn up_with(binary: &Path, options: &str) -> Self {
        let directory = tempfile::Builder::new().prefix("tailcast \"lab\" ").tempdir().unwrap();
        let lab = Self { directory, binary: binary.into() };
        let mut up = lab.command("up", options);
        if nfs::home().is_some() {
            up.env("TAILCAST_BIN", super::in_tree("scripts/lib/nfs-node")).env("NFS_NODE_BIN", binary);
        }
        Process::start(&mut up).succeeds();
        lab
    }

    /// Running nodes keep their binary until they are restarted.
    pub fn switch_to(&mut self, binary: &Path) {
        self.binary = binary.into();
    }

    /// Runs a command of `scripts/lab`, such as `cut a b`.
    #[track_caller]
    pub fn does(&self, command: &str) {
        let (verb, options) = command.split_once(' ').unwrap_or((command, ""));
        self.script(verb, options).succeeds();
    }

    fn script(&self, verb: &str, options: &str) -> Process {
        Process::start(&mut self.command(verb, options))
    }

    fn command(&self, verb: &str, options: &str) -> Command {
        let mut script = Command::new(super::in_tree("scripts/lab"));
        script
            .env("TAILCAST_BIN", &self.binary)
            .arg(verb)
            .arg(self.directory.path())
            .args(options.split_whitespace());
        script
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    pub fn nodes(&self) -> Vec<Node> {
        let mut json: Value =
            serde_json::from_slice(&fs::read(self.directory.path().join("lab.json")).unwrap()).unwrap();
        let nodes: Vec<Node> = serde_json::from_value(json["nodes"].take()).unwrap();
        let name = self.directory.path().file_name().unwrap();
        let complete = |(index, node): (usize, Node)| Node {
            storage: nfs::mount(index)
                .map_or(node.storage.clone(), |mount| mount.join(name).join(&node.cluster)),
            ..node.addressed_by(&self.binary)
        };
        nodes.into_iter().enumerate().map(complete).collect()
    }

    /// A node by its name, or the first of a cluster.
    pub fn node(&self, name: &str) -> Node {
        self.nodes().into_iter().find(|node| node.name.starts_with(name)).unwrap()
    }

    pub fn agent_socket(&self) -> PathBuf {
        self.directory.path().join("agent.sock")
    }

    pub fn signal_agent(&self, signal: Signal) {
        let pid = fs::read_to_string(self.directory.path().join("_agent/pid")).unwrap();
        kill_process(Pid::from_raw(pid.split(' ').next().unwrap().parse().unwrap()).unwrap(), signal)
            .unwrap();
    }

    /// Runs a command against a node, where it finds the lab's agent.
    pub fn run_by_agent(&self, node: &str, arguments: &str) -> Process {
        Process::start(self.node(node).command(arguments).env("TAILCAST_AGENT", self.agent_socket()))
    }

    /// A counter's sum over all nodes.
    pub fn total(&self, counter: &str) -> u64 {
        self.nodes().iter().map(|node| node.counter(counter)).sum()
    }

    pub fn topology(&self) -> String {
        fs::read_to_string(self.directory.path().join("topology.toml")).unwrap()
    }

    pub fn nodes_of(&self, cluster: &str) -> Vec<Node> {
        self.nodes().into_iter().filter(|node| node.name.starts_with(cluster)).collect()
    }

    /// Restarts a node with other roles. `roles` are separated by spaces, and the caches are added.
    pub fn give_roles(&self, name: &str, roles: &str) {
        let roles: Vec<&str> = roles.split_whitespace().chain(["data_cache", "metadata_cache"]).collect();
        self.node(name).configure(&format!("roles = {roles:?}"));
        self.restart(name);
    }

    pub fn kill(&self, name: &str) {
        self.node(name).signal(Signal::KILL);
    }

    pub fn start(&self, name: &str) {
        self.script("start", &self.node(name).name).succeeds();
    }

    /// With more environment variables.
    pub fn restart_with(&self, name: &str, variables: &[(&str, &str)]) {
        self.kill(name);
        Process::start(self.command("start", &self.node(name).name).envs(variables.iter().copied()))
            .succeeds();
    }

    pub fn restart(&self, name: &str) {
        self.kill(name);
        self.start(name);
    }

    /// Waits until every node but `absent` counts `size` nodes.
    #[track_caller]
    pub fn await_size(&self, size: usize, absent: Option<&str>) {
        for node in self.nodes().iter().filter(|node| Some(node.name.as_str()) != absent) {
            wait_for("the nodes to agree", || node.json("status")["nodes"] == size);
        }
    }

    /// The node that the cluster has chosen for the stream's first shard, once it has taken it, and the other nodes.
    pub fn owner_and_others(&self, cluster: &str, stream: &str) -> (Node, Vec<Node>) {
        let (first, mut owner) = (self.node(cluster), String::new());
        wait_for("an owner", || {
            let access = first.access(stream);
            owner = access.owner(0).unwrap().0.name.to_string();
            first.json(&format!("stream show {stream}"))["shard_status"][0]["owner"] == owner
        });
        let others = self.nodes_of(cluster).into_iter().filter(|node| node.name != owner);
        (self.node(&owner), others.collect())
    }

    /// Every cluster gives `expected` by both paths, and comes to hold the same files as the first.
    #[track_caller]
    pub fn assert_everywhere(&self, stream: &str, expected: &[u8]) {
        let nodes = self.nodes();
        for node in &nodes {
            for via in ["shm", "net"] {
                let got = node
                    .ok(&format!("consume {stream} --via {via} --no-failover --count {}", count(expected)));
                assert_same(&got, expected, &format!("{} by {via}", node.name));
            }
            assert_same(
                &node.ok(&format!("consume {stream} --no-follow --no-failover")),
                expected,
                &node.name,
            );
        }
        self.assert_same_files();
    }

    #[track_caller]
    pub fn assert_same_files(&self) {
        let nodes = self.nodes();
        let by_shard = |node: &Node| -> BTreeMap<PathBuf, Vec<u8>> {
            let plain =
                |path: &Path| path.parent().unwrap().with_extension("").join(path.file_name().unwrap());
            node.files().into_iter().map(|(path, bytes)| (plain(&path), bytes)).collect()
        };
        for node in &nodes[1..] {
            wait_for("identical files", || by_shard(node) == by_shard(&nodes[0]));
        }
    }
}

impl Drop for Lab {
    fn drop(&mut self) {
        if std::thread::panicking() {
            for entry in fs::read_dir(self.directory.path()).unwrap().flatten() {
                if let Ok(log) = fs::read_to_string(entry.path().join("log")) {
                    eprintln!("--- {}\n{log}", entry.path().display());
                }
            }
        }
        let status = self.script("down", "").status();
        assert!(status == Some(0) || std::thread::panicking(), "the lab did not go down");
    }
}

impl Node {
    /// The same node, with its commands run by `binary`.
    pub fn addressed_by(&self, binary: &Path) -> Self {
        Self { command_line: binary.into(), ..self.clone() }
    }

    /// Asks the kernel, so that no mistake in a test or a script can hide which release is on trial.
    #[track_caller]
    pub fn assert_runs(&self, binary: &Path) {
        let running = fs::read_link(format!("/proc/{}/exe", self.pid)).unwrap();
        assert_eq!(running, binary.canonicalize().unwrap(), "the binary of node {}", self.name);
    }

    /// The admin credential of its lab, if that has one.
    pub fn credential(&self) -> Option<PathBuf> {
        Some(self.config.parent()?.with_file_name("admin.pem")).filter(|path| path.exists())
    }

    pub fn command(&self, arguments: &str) -> Command {
        let mut command = tailcast_at(&self.command_line, arguments);
        command
            .env("TAILCAST_SERVER", &self.server)
            .envs(self.credential().map(|path| ("TAILCAST_CREDENTIAL", path)));
        command
    }

    pub fn run(&self, arguments: &str) -> Process {
        Process::start(&mut self.command(arguments))
    }

    /// `path` is the last argument.
    pub fn run_on(&self, arguments: &str, path: &Path) -> Process {
        Process::start(self.command(arguments).arg(path))
    }

    pub fn admin(&self, credential: Option<&Path>) -> AdminClient {
        AdminClient::new(&self.server)
            .unwrap()
            .with_credential(credential.map(|path| CredentialFile::open(path).unwrap().into()))
    }

    /// The sequence of the oldest record of the first shard of stream `s`.
    pub fn oldest(&self) -> usize {
        self.json("stream show s")["shard_status"][0]["oldest"].as_u64().unwrap_or(0) as usize
    }

    pub fn stored_bytes(&self) -> usize {
        self.files().values().map(Vec::len).sum()
    }

    #[track_caller]
    pub fn ok(&self, arguments: &str) -> Vec<u8> {
        self.run(arguments).succeeds()
    }

    #[track_caller]
    pub fn json(&self, arguments: &str) -> Value {
        serde_json::from_slice(&self.ok(&format!("{arguments} --json"))).unwrap()
    }

    #[track_caller]
    pub fn produce(&self, stream: &str, lines: &[u8]) {
        self.run(&format!("produce {stream}")).feed(lines).succeeds();
    }

    #[track_caller]
    pub fn set_topology(&self, text: &str) {
        self.run("topology set /dev/stdin").feed(text.as_bytes()).succeeds();
    }

    /// Sets a key of its config, for its next start. `line` is `KEY = VALUE`.
    pub fn configure(&self, line: &str) {
        let (config, key) = (fs::read_to_string(&self.config).unwrap(), line.split('=').next().unwrap());
        let lines: Vec<&str> = config.lines().filter(|other| !other.starts_with(key)).chain([line]).collect();
        fs::write(&self.config, lines.join("\n") + "\n").unwrap();
    }

    /// The stream's tree as this node knows it, such as `a>b b>c`.
    pub fn hops(&self, stream: &str) -> String {
        self.access(stream).stream.tree.hops().join(" ")
    }

    /// `Null` until the stream has arrived.
    pub fn health(&self, stream: &str) -> Value {
        let streams = self.json("stream list");
        let found = streams.as_array().unwrap().iter().find(|other| other["name"] == stream);
        found.map_or(Value::Null, |stream| stream["health"].clone())
    }

    #[track_caller]
    pub fn await_state(&self, stream: &str, state: &str) {
        wait_for(&format!("{} to be {state}", self.name), || self.health(stream)["state"] == state);
    }

    #[track_caller]
    pub fn await_problem(&self, text: &str) {
        wait_for(text, || self.json("status")["problems"].to_string().contains(text));
    }

    /// Takes its socket away, so that consumers find it as they would from another host.
    pub fn hide_memory(&self) {
        fs::remove_file(self.data.join("cache.sock")).unwrap();
    }

    pub fn counter(&self, name: &str) -> u64 {
        self.json("status")["counters"][name].as_u64().unwrap()
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_raw(self.pid).unwrap(), signal).unwrap();
    }

    pub fn pause(&self) {
        pause(self.pid);
    }

    /// The shard files by their path in the data directory, so in order within a shard. On shared storage a shard's
    /// directory may also have an incarnation in its name.
    pub fn files(&self) -> BTreeMap<PathBuf, Vec<u8>> {
        let list = |directory: &Path| {
            fs::read_dir(directory).into_iter().flatten().flatten().map(|entry| entry.path())
        };
        let paths = list(&self.storage.join("streams"))
            .flat_map(|stream| list(&stream))
            .flat_map(|shard| list(&shard));
        let logs = paths.filter(|path| path.extension().is_some_and(|extension| extension == "log"));
        logs.filter_map(|path| {
            Some((path.strip_prefix(&self.storage).unwrap().to_owned(), fs::read(&path).ok()?))
        })
        .collect()
    }

    pub fn access(&self, stream: &str) -> tailcast_api::Access {
        let (admin, runtime) =
            (self.admin(self.credential().as_deref()), tokio::runtime::Runtime::new().unwrap());
        runtime.block_on(admin.access(&stream.parse().unwrap(), None)).unwrap()
    }
}
