//! memcached, as a store of 4 KB values that are read 64 at a time. It is neither durable nor a stream.

use super::{
    Acks, Connector, Contender, Each, Producer, Receiver, Sender,
    wire::{Input, Server, free_port, last_number},
};
use crate::load::RECORD_BYTES;
use anyhow::{Result, ensure};
use async_trait::async_trait;
use std::{io::Write, path::Path, process::Command};
use tokio::{io::AsyncWriteExt, net::tcp::OwnedWriteHalf};

/// Records come in multiples of this.
const PER_VALUE: u64 = 4;
const KEYS_PER_GET: u64 = 64;

pub struct Memcached(Server);

impl Memcached {
    pub async fn start(directory: &Path) -> Result<Self> {
        let (port, mut command) = (free_port()?, Command::new("memcached"));
        command.args(format!("-l 127.0.0.1 -p {port} -u nobody -m 1024 -t 1").split(' '));
        Server::start(&mut command, directory, port).await.map(Self)
    }
}

#[async_trait]
impl Contender for Memcached {
    fn name(&self) -> &'static str {
        "memcached"
    }

    fn pid(&self) -> u32 {
        self.0.process.0.id()
    }

    async fn create(&self, _: &str) -> Result<()> {
        Ok(())
    }

    async fn delete(&self, _: &str) -> Result<()> {
        Ok(())
    }
}

#[async_trait]
impl Connector for Memcached {
    async fn producer(&self, stream: &str, record_bytes: usize) -> Result<Producer> {
        ensure!(record_bytes == RECORD_BYTES, "memcached takes only the usual records");
        let (input, output) = self.0.connect().await?;
        Ok((Box::new(Keys { output, stream: stream.into(), next: 0 }), Box::new(Stored(input))))
    }

    async fn consumer(&self, stream: &str) -> Result<Box<dyn Receiver>> {
        let (input, output) = self.0.connect().await?;
        Ok(Box::new((input, Keys { output, stream: stream.into(), next: 0 })))
    }
}

struct Keys {
    output: OwnedWriteHalf,
    stream: String,
    next: u64,
}

#[async_trait]
impl Sender for Keys {
    async fn send(&mut self, records: &[u8]) -> Result<()> {
        let mut request = Vec::new();
        for value in records.chunks(PER_VALUE as usize * RECORD_BYTES) {
            write!(request, "set {}{} 0 0 {}\r\n", self.stream, self.next, value.len())?;
            request.extend([value, b"\r\n"].concat());
            self.next += 1;
        }
        Ok(self.output.write_all(&request).await?)
    }
}

struct Stored(Input);

#[async_trait]
impl Acks for Stored {
    async fn next(&mut self, count: u64) -> Result<()> {
        for _ in 0..count / PER_VALUE {
            ensure!(self.0.line().await? == b"STORED", "memcached has not stored a value");
        }
        Ok(())
    }
}

#[async_trait]
impl Receiver for (Input, Keys) {
    async fn receive(&mut self, count: u64, each: Each<'_>) -> Result<()> {
        let (input, keys) = self;
        let end = keys.next + count / PER_VALUE;
        while keys.next < end {
            let (mut request, wanted) = (b"get".to_vec(), keys.next..end.min(keys.next + KEYS_PER_GET));
            wanted.clone().try_for_each(|key| write!(request, " {}{key}", keys.stream))?;
            request.extend(b"\r\n");
            keys.output.write_all(&request).await?;
            keys.next = wanted.end;
            for _ in wanted {
                let len = last_number(input.line().await?)?;
                input.take(len).await?.chunks(RECORD_BYTES).try_for_each(&mut *each)?;
            }
            input.line().await?;
        }
        Ok(())
    }
}
