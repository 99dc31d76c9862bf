//! A peer's server process, and a connection that speaks lines and counted bytes.

use crate::lab::Process;
use anyhow::{Context, Result, ensure};
use std::{
    fs::{self, File},
    net::TcpListener,
    path::Path,
    process::{Command, Stdio},
    time::{Duration, Instant},
};
use tokio::{
    io::AsyncReadExt,
    net::{
        TcpStream,
        tcp::{OwnedReadHalf, OwnedWriteHalf},
    },
};

const BUFFER_BYTES: usize = 128 << 10;

pub fn free_port() -> Result<u16> {
    Ok(TcpListener::bind("127.0.0.1:0")?.local_addr()?.port())
}

/// Starts a program in `directory`, where its output goes to the file `log`.
pub fn start_logged(command: &mut Command, directory: &Path, log: &str) -> Result<Process> {
    let log = File::create(directory.join(log))?;
    let child =
        command.current_dir(directory).stdin(Stdio::null()).stdout(log.try_clone()?).stderr(log).spawn();
    Ok(Process(child.with_context(|| format!("cannot run {}", command.get_program().display()))?))
}

pub struct Server {
    pub process: Process,
    port: u16,
}

impl Server {
    /// Returns once it listens on `port` of loopback.
    pub async fn start(command: &mut Command, directory: &Path, port: u16) -> Result<Self> {
        let log = format!("{port}.log");
        let server = Self { process: start_logged(command, directory, &log)?, port };
        let began = Instant::now();
        while server.connect().await.is_err() {
            ensure!(
                began.elapsed() < Duration::from_secs(120),
                "{} did not start: {}",
                command.get_program().display(),
                fs::read_to_string(directory.join(log))?
            );
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
        Ok(server)
    }

    pub async fn connect(&self) -> Result<(Input, OwnedWriteHalf)> {
        let socket = TcpStream::connect(("127.0.0.1", self.port)).await?;
        socket.set_nodelay(true)?;
        let (socket, output) = socket.into_split();
        Ok((Input { socket, buffer: vec![0; BUFFER_BYTES], at: 0, end: 0 }, output))
    }
}

pub struct Input {
    socket: OwnedReadHalf,
    buffer: Vec<u8>,
    at: usize,
    end: usize,
}

impl Input {
    async fn fill(&mut self) -> Result<()> {
        self.buffer.copy_within(self.at..self.end, 0);
        (self.at, self.end) = (0, self.end - self.at);
        let len = self.socket.read(&mut self.buffer[self.end..]).await?;
        self.end += len;
        ensure!(len > 0, "the peer has closed the connection");
        Ok(())
    }

    /// `len` bytes, and the CRLF after them.
    pub async fn take(&mut self, len: usize) -> Result<&[u8]> {
        while self.end - self.at < len + 2 {
            self.fill().await?;
        }
        self.at += len + 2;
        Ok(&self.buffer[self.at - len - 2..][..len])
    }

    pub async fn line(&mut self) -> Result<&[u8]> {
        loop {
            match self.buffer[self.at..self.end].iter().position(|byte| *byte == b'\r') {
                Some(len) => return self.take(len).await,
                None => self.fill().await?,
            }
        }
    }
}

/// The number that ends a line.
pub fn last_number(line: &[u8]) -> Result<usize> {
    let digits = line.iter().rev().take_while(|byte| byte.is_ascii_digit()).count();
    ensure!(digits > 0 && !line.starts_with(b"-"), "the peer says {}", line.escape_ascii());
    Ok(line[line.len() - digits..].iter().fold(0, |number, digit| number * 10 + usize::from(digit - b'0')))
}
