//! Nodes that are started by hand, from configs that a test writes as a user would.

use super::{Process, tailcast, wait_for};
use serde_json::Value;
use std::{fs, path::PathBuf};
use tempfile::TempDir;

/// A directory and a loopback address. In configs and commands, `HOST` stands for that address.
pub struct Site {
    directory: TempDir,
    host: String,
}

impl Site {
    /// It has an empty directory, `shared`. Labs use higher addresses.
    pub fn new() -> Self {
        let host = format!("127.{}.{}.{}", fastrand::u8(1..64), fastrand::u8(..), fastrand::u8(1..255));
        let site = Self { directory: tempfile::tempdir().unwrap(), host };
        fs::create_dir(site.path("shared")).unwrap();
        site
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    pub fn write(&self, name: &str, text: &str) {
        fs::write(self.path(name), text.replace("HOST", &self.host)).unwrap();
    }

    /// Runs a command in the site's directory, whose `home` is the home directory.
    pub fn run(&self, arguments: &str) -> Process {
        let mut command = tailcast(&arguments.replace("HOST", &self.host));
        Process::start(command.current_dir(self.directory.path()).env("HOME", self.path("home")))
    }

    /// Writes the config `PORT.toml`, with a data directory of its own and the further `keys`.
    pub fn configure(&self, port: u16, keys: &str) {
        let own = format!("listen = 'HOST:{port}'\ndata = 'data-{port}'\ncache.size = '64MiB'");
        self.write(&format!("{port}.toml"), &format!("{own}\n{keys}\n"));
    }

    pub fn launch(&self, port: u16) -> Process {
        self.run(&format!("serve --config {port}.toml"))
    }

    pub fn check(&self, port: u16) -> Process {
        self.run(&format!("serve --check --config {port}.toml"))
    }

    /// Configures a node, starts it, and waits until it is ready.
    #[track_caller]
    pub fn start(&self, port: u16, keys: &str) -> Process {
        self.configure(port, keys);
        let mut node = self.launch(port);
        node.wait_for_log("is ready", 1);
        node
    }

    #[track_caller]
    pub fn json(&self, port: u16, arguments: &str) -> Value {
        serde_json::from_slice(&self.run(&format!("{arguments} --json --server HOST:{port}")).succeeds())
            .unwrap()
    }

    #[track_caller]
    pub fn await_problem(&self, port: u16, text: &str) {
        wait_for(text, || self.json(port, "status")["problems"].to_string().contains(text));
    }
}

/// The arguments of the first `tailcast` command that a message quotes and that begins with `start`.
#[track_caller]
pub fn advised(message: &str, start: &str) -> String {
    let quoted = message.split('`').filter_map(|part| part.strip_prefix("tailcast "));
    let found = quoted.into_iter().find(|command| command.starts_with(start));
    found.unwrap_or_else(|| panic!("no advice to run {start:?} in: {message}")).into()
}
