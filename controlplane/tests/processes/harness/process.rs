//! A child process whose output goes to files, and which ends with the test.

use super::wait_for;
use rustix::process::{Pid, Signal, kill_process};
use std::{
    fs,
    io::Write,
    process::{Child, Command, Stdio},
};
use tempfile::NamedTempFile;

pub const BINARY: &str = env!("CARGO_BIN_EXE_tailcast");

/// `arguments` are separated by spaces.
pub fn tailcast(arguments: &str) -> Command {
    let mut command = Command::new(BINARY);
    command.args(arguments.split_whitespace()).env_remove("TAILCAST_SERVER");
    command
}

pub struct Process {
    child: Child,
    stdout: NamedTempFile,
    stderr: NamedTempFile,
}

impl Process {
    pub fn start(command: &mut Command) -> Self {
        let (stdout, stderr) = (NamedTempFile::new().unwrap(), NamedTempFile::new().unwrap());
        command.stdin(Stdio::piped()).stdout(stdout.reopen().unwrap()).stderr(stderr.reopen().unwrap());
        Self { child: command.spawn().unwrap(), stdout, stderr }
    }

    /// A process that has ended takes no input, which its exit status then explains.
    pub fn feed(&mut self, input: &[u8]) -> &mut Self {
        let _ = self.child.stdin.as_mut().unwrap().write_all(input);
        self
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    pub fn output(&self) -> Vec<u8> {
        fs::read(self.stdout.path()).unwrap()
    }

    pub fn errors(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.stderr.path()).unwrap()).into_owned()
    }

    /// A figure that `consume --stats` printed.
    pub fn stat(&self, name: &str) -> u64 {
        serde_json::from_str::<serde_json::Value>(self.errors().lines().last().unwrap()).unwrap()[name]
            .as_u64()
            .unwrap()
    }

    #[track_caller]
    pub fn wait_for_output(&mut self, bytes: usize) {
        wait_for("output", || {
            let has_ended = self.child.try_wait().unwrap().is_some();
            let is_there = self.stdout.as_file().metadata().unwrap().len() >= bytes as u64;
            assert!(is_there || !has_ended, "it ended early: {}", self.errors());
            is_there
        });
    }

    /// Closes the input and waits for the exit status.
    #[track_caller]
    pub fn status(&mut self) -> Option<i32> {
        self.child.stdin = None;
        wait_for("a process to end", || self.child.try_wait().unwrap().is_some());
        self.child.wait().unwrap().code()
    }

    #[track_caller]
    pub fn succeeds(&mut self) -> Vec<u8> {
        assert_eq!(self.status(), Some(0), "{}", self.errors());
        self.output()
    }

    #[track_caller]
    pub fn fails(&mut self, status: i32, message: &str) {
        assert_eq!(self.status(), Some(status), "{}", self.errors());
        assert!(self.errors().contains(message), "no {message:?} in: {}", self.errors());
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if std::thread::panicking() {
            eprint!("{}", self.errors());
        }
    }
}
