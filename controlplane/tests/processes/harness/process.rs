//! A child process whose output goes to files, and which ends with the test.

use super::wait_for;
use rustix::process::{Pid, Signal, kill_process};
use std::{
    fs,
    io::Write,
    path::Path,
    process::{Child, Command, Stdio},
};
use tempfile::NamedTempFile;

pub const BINARY: &str = env!("CARGO_BIN_EXE_tailcast");

/// `arguments` are separated by spaces.
pub fn tailcast(arguments: &str) -> Command {
    tailcast_at(Path::new(BINARY), arguments)
}

/// The same with another binary, such as an earlier release's.
pub fn tailcast_at(binary: &Path, arguments: &str) -> Command {
    let mut command = Command::new(binary);
    command
        .args(arguments.split_whitespace())
        .env_remove("TAILCAST_SERVER")
        .env_remove("TAILCAST_CREDENTIAL")
        .env("TAILCAST_AGENT", "/nonexistent/agent.sock");
    command
}

/// One of the client's examples.
pub fn example(name: &str) -> Command {
    let path = Path::new(BINARY).with_file_name("examples").join(name);
    assert!(path.exists(), "run `cargo build --workspace --examples`, or scripts/test");
    Command::new(path)
}

/// Stops a process, and returns once every thread has stopped, which the signal alone does not ensure.
pub fn pause(pid: i32) {
    kill_process(Pid::from_raw(pid).unwrap(), Signal::STOP).unwrap();
    let is_running = |thread: fs::DirEntry| {
        fs::read_to_string(thread.path().join("stat")).is_ok_and(|stat| !stat.contains(") T "))
    };
    wait_for("a process to stop", || {
        !fs::read_dir(format!("/proc/{pid}/task")).unwrap().flatten().any(is_running)
    });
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

    pub fn id(&self) -> i32 {
        self.child.id() as i32
    }

    /// What `consume --stats` printed.
    pub fn stats(&self) -> serde_json::Value {
        serde_json::from_str(self.errors().lines().rfind(|line| line.starts_with('{')).unwrap()).unwrap()
    }

    pub fn stat(&self, name: &str) -> u64 {
        self.stats()[name].as_u64().unwrap()
    }

    /// Waits until it has said `text` that many times.
    #[track_caller]
    pub fn wait_for_log(&mut self, text: &str, times: usize) {
        self.wait_until(text, |process| process.errors().matches(text).count() >= times);
    }

    #[track_caller]
    pub fn wait_until(&mut self, what: &str, holds: impl Fn(&Self) -> bool) {
        wait_for(what, || {
            let (has_ended, is_there) = (self.has_ended(), holds(self));
            assert!(is_there || !has_ended, "it ended early: {}", self.errors());
            is_there
        });
    }

    #[track_caller]
    pub fn wait_for_output(&mut self, bytes: usize) {
        self.wait_until("output", |process| {
            process.stdout.as_file().metadata().unwrap().len() >= bytes as u64
        });
    }

    pub fn has_ended(&mut self) -> bool {
        self.child.try_wait().unwrap().is_some()
    }

    /// Closes the input and waits for the exit status.
    #[track_caller]
    pub fn status(&mut self) -> Option<i32> {
        self.child.stdin = None;
        wait_for("a process to end", || self.has_ended());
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
