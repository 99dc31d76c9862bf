//! The JVM that runs Kafka's clients. perf/kafka has its source.

use super::servers::java;
use crate::{lab::Process, load};
use anyhow::{Context, Result};
use std::{fmt::Write, fs::File, path::Path, process::Stdio};
use tokio::{
    io::{AsyncBufReadExt, AsyncWriteExt, BufReader, Lines},
    net::unix::pipe,
    sync::Mutex,
};

pub struct Driver {
    pipes: Mutex<(pipe::Sender, Lines<BufReader<pipe::Receiver>>)>,
    _process: Process,
}

impl Driver {
    pub async fn start(directory: &Path) -> Result<Self> {
        let mut command = java(2048, "Driver")?;
        command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(File::create(directory.join("driver.log"))?);
        let mut process = Process(command.spawn().context("cannot run java")?);
        let (input, output) = process.0.stdin.take().zip(process.0.stdout.take()).context("no pipes")?;
        let mut input = pipe::Sender::from_owned_fd(input.into())?;
        let output = pipe::Receiver::from_owned_fd(output.into())?;
        let mut noise = String::new();
        load::noise().iter().try_for_each(|byte| write!(noise, "{byte:02x}"))?;
        input.write_all((noise + "\n").as_bytes()).await?;
        Ok(Self { pipes: Mutex::new((input, BufReader::new(output).lines())), _process: process })
    }

    pub async fn ask(&self, command: String) -> Result<Vec<u64>> {
        let (input, output) = &mut *self.pipes.lock().await;
        input.write_all(format!("{command}\n").as_bytes()).await?;
        let answer = output.next_line().await?.context("Kafka's clients have ended; see driver.log")?;
        let numbers = answer.split_whitespace().map(str::parse).collect::<Result<_, _>>();
        numbers.ok().with_context(|| format!("`{command}` has failed: {answer}"))
    }
}
