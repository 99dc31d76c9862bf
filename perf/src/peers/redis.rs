//! Redis Streams, with an append-only file that is synced before every reply.

use super::{
    Acks, Connector, Contender, Each, Producer, Receiver, Sender,
    wire::{Input, Server, free_port, last_number},
};
use anyhow::Result;
use async_trait::async_trait;
use std::{io::Write, os::unix::process::CommandExt, path::Path, process::Command};
use tokio::{io::AsyncWriteExt, net::tcp::OwnedWriteHalf};

/// No snapshots and no rewrites, which would fork. Larger nodes make a range faster to read.
const SETTINGS: &str = "--bind 127.0.0.1 --appendonly yes --appendfsync always --auto-aof-rewrite-percentage 0 \
                        --stream-node-max-bytes 65536 --stream-node-max-entries 0";

/// Records that one `XREAD` asks for. It is large, so that round trips do not limit Redis.
const BATCH: u64 = 500;

pub struct Redis(Server);

impl Redis {
    pub async fn start(directory: &Path) -> Result<Self> {
        let port = free_port()?;
        // Debian's server is this program under another name, and its own package would start a service.
        let mut command = Command::new("redis-check-rdb");
        command.arg0("redis-server").args(SETTINGS.split_whitespace()).args([
            "--save",
            "",
            "--port",
            &port.to_string(),
        ]);
        Server::start(&mut command, directory, port).await.map(Self)
    }
}

fn put(out: &mut Vec<u8>, words: &[&[u8]]) {
    let _ = write!(out, "*{}\r\n", words.len());
    for word in words {
        let _ = write!(out, "${}\r\n", word.len());
        out.extend_from_slice(word);
        out.extend_from_slice(b"\r\n");
    }
}

async fn count(input: &mut Input) -> Result<usize> {
    last_number(input.line().await?)
}

async fn bulk(input: &mut Input) -> Result<&[u8]> {
    let len = count(input).await?;
    input.take(len).await
}

#[async_trait]
impl Contender for Redis {
    fn name(&self) -> &'static str {
        "Redis Streams"
    }

    fn pid(&self) -> u32 {
        self.0.process.0.id()
    }

    async fn create(&self, _: &str) -> Result<()> {
        Ok(())
    }

    async fn delete(&self, stream: &str) -> Result<()> {
        let (mut input, mut output) = self.0.connect().await?;
        output.write_all(format!("DEL {stream}\r\n").as_bytes()).await?;
        count(&mut input).await.map(drop)
    }
}

#[async_trait]
impl Connector for Redis {
    async fn producer(&self, stream: &str, record_bytes: usize) -> Result<Producer> {
        let (input, output) = self.0.connect().await?;
        Ok((
            Box::new(Adder { output, stream: stream.into(), record_bytes, buffer: Vec::new() }),
            Box::new(Ids(input)),
        ))
    }

    async fn consumer(&self, stream: &str) -> Result<Box<dyn Receiver>> {
        let (input, output) = self.0.connect().await?;
        Ok(Box::new(Reader { input, output, stream: stream.into(), last: b"0".into() }))
    }
}

struct Adder {
    output: OwnedWriteHalf,
    stream: String,
    record_bytes: usize,
    buffer: Vec<u8>,
}

#[async_trait]
impl Sender for Adder {
    async fn send(&mut self, records: &[u8]) -> Result<()> {
        self.buffer.clear();
        for record in records.chunks(self.record_bytes) {
            put(&mut self.buffer, &[b"XADD", self.stream.as_bytes(), b"*", b"v", record]);
        }
        Ok(self.output.write_all(&self.buffer).await?)
    }
}

struct Ids(Input);

#[async_trait]
impl Acks for Ids {
    async fn next(&mut self, count: u64) -> Result<()> {
        for _ in 0..count {
            bulk(&mut self.0).await?;
        }
        Ok(())
    }
}

struct Reader {
    input: Input,
    output: OwnedWriteHalf,
    stream: String,
    last: Vec<u8>,
}

#[async_trait]
impl Receiver for Reader {
    async fn receive(&mut self, mut left: u64, each: Each<'_>) -> Result<()> {
        let input = &mut self.input;
        while left > 0 {
            let (mut request, most) = (Vec::new(), left.min(BATCH).to_string());
            put(
                &mut request,
                &[
                    b"XREAD",
                    b"COUNT",
                    most.as_bytes(),
                    b"BLOCK",
                    b"0",
                    b"STREAMS",
                    self.stream.as_bytes(),
                    &self.last,
                ],
            );
            self.output.write_all(&request).await?;
            // [[stream, [[id, [field, value]], ...]]]
            count(input).await?;
            count(input).await?;
            bulk(input).await?;
            for _ in 0..count(input).await? {
                count(input).await?;
                bulk(input).await?.clone_into(&mut self.last);
                count(input).await?;
                bulk(input).await?;
                each(bulk(input).await?)?;
                left -= 1;
            }
        }
        Ok(())
    }
}
