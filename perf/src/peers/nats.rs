//! NATS JetStream on files. The first server syncs before every acknowledgement. Any others are a chain of leaf nodes
//! that each mirror the one before, and need not sync before they deliver, just as Tailcast's copies do not.

use super::{
    Acks, Connector, Contender, Each, Producer, Receiver, Sender,
    wire::{Input, Server, free_port, last_number},
};
use anyhow::{Result, ensure};
use async_trait::async_trait;
use serde_json::{Value, json};
use std::{
    io::Write,
    path::Path,
    process::Command,
    sync::Arc,
    time::{Duration, Instant},
};
use tokio::{io::AsyncWriteExt, net::tcp::OwnedWriteHalf};

/// Pulls of 500 were a little slower.
const BATCH: u64 = 5000;

pub struct JetStream {
    servers: Arc<[Server]>,
    /// Otherwise its streams are written in the background, which is the fastest that it can do.
    syncs: bool,
}

impl JetStream {
    /// Returns the same servers with syncs and without.
    pub async fn start(directory: &Path, hops: usize) -> Result<[Self; 2]> {
        let (mut servers, mut upstream) = (Vec::new(), None);
        for hop in 0..=hops {
            let (port, leaves) = (free_port()?, free_port()?);
            let remotes = upstream
                .replace(leaves)
                .map(|port| json!({"url": format!("nats://127.0.0.1:{port}"), "compression": "off"}));
            let config = json!({
                "listen": format!("127.0.0.1:{port}"),
                "ping_interval": "1h",
                "write_deadline": "120s",
                "jetstream": {"store_dir": format!("nats-{port}"), "domain": format!("d{hop}"),
                    "max_buffered_msgs": 10_000_000, "max_buffered_size": 1 << 30,
                    "sync_interval": if hop == 0 { "always" } else { "2m" }},
                "leafnodes": {"listen": format!("127.0.0.1:{leaves}"), "compression": "off", "remotes": Vec::from_iter(remotes)},
            });
            std::fs::write(directory.join(format!("{port}.conf")), config.to_string())?;
            servers.push(
                Server::start(
                    Command::new("nats-server").args(["-c", &format!("{port}.conf")]),
                    directory,
                    port,
                )
                .await?,
            );
        }
        let servers: Arc<[Server]> = servers.into();
        Ok([true, false].map(|syncs| Self { servers: servers.clone(), syncs }))
    }

    fn last(&self) -> &Server {
        &self.servers[self.servers.len() - 1]
    }
}

struct Connection {
    input: Input,
    publisher: Publisher,
}

struct Publisher {
    output: OwnedWriteHalf,
    /// Where answers come.
    inbox: String,
    subject: String,
}

impl Publisher {
    async fn publish(&mut self, bodies: impl Iterator<Item = &[u8]>) -> Result<()> {
        let mut out = Vec::new();
        for body in bodies {
            write!(out, "PUB {} {} {}\r\n", self.subject, self.inbox, body.len())?;
            out.extend_from_slice(body);
            out.extend_from_slice(b"\r\n");
        }
        Ok(self.output.write_all(&out).await?)
    }
}

/// One with headers is a status, such as that nobody has answered.
async fn message(input: &mut Input) -> Result<&[u8]> {
    loop {
        let line = input.line().await?;
        if !line.starts_with(b"INFO") && line != b"PING" {
            let (is_status, len) = (line.starts_with(b"HMSG"), last_number(line)?);
            let body = input.take(len).await?;
            ensure!(!is_status, "NATS says {}", body.escape_ascii());
            return Ok(body);
        }
    }
}

impl Connection {
    async fn open(server: &Server) -> Result<Self> {
        let ((input, mut output), inbox) = (server.connect().await?, format!("i{:x}", fastrand::u32(..)));
        let options = json!({"verbose": false, "headers": true, "no_responders": true, "protocol": 1});
        output
            .write_all(format!("CONNECT {options}\r\nSUB {inbox} 1\r\nSUB {inbox}.> 2\r\n").as_bytes())
            .await?;
        Ok(Self { input, publisher: Publisher { output, inbox, subject: String::new() } })
    }

    async fn call(&mut self, api: &str, body: &str) -> Result<Value> {
        self.publisher.subject = format!("$JS.{api}");
        self.publisher.publish([body.as_bytes()].into_iter()).await?;
        let answer: Value = serde_json::from_slice(message(&mut self.input).await?)?;
        ensure!(answer["error"].is_null(), "NATS says {}", answer["error"]);
        Ok(answer)
    }
}

/// Leaf nodes take a moment to meet, and a mirror to find its source.
async fn await_answer(connection: &mut Connection, api: &str, is_good: fn(&Value) -> bool) -> Result<()> {
    let began = Instant::now();
    while !connection.call(api, "").await.is_ok_and(|answer| is_good(&answer)) {
        ensure!(began.elapsed() < Duration::from_secs(30), "NATS has no good answer to {api}");
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
    Ok(())
}

#[async_trait]
impl Contender for JetStream {
    fn name(&self) -> &'static str {
        if self.syncs { "JetStream" } else { "JetStream, not synced" }
    }

    fn pid(&self) -> u32 {
        self.last().process.0.id()
    }

    async fn create(&self, stream: &str) -> Result<()> {
        for (hop, server) in self.servers.iter().enumerate() {
            let (mut connection, mut config) =
                (Connection::open(server).await?, json!({"name": stream, "storage": "file"}));
            if let Some(before) = hop.checked_sub(1) {
                await_answer(&mut connection, &format!("d{before}.API.STREAM.INFO.{stream}"), |_| true)
                    .await?;
                config["mirror"] = json!({"name": stream, "external": {"api": format!("$JS.d{before}.API")}});
            } else {
                config["allow_batched"] = true.into();
                config["persist_mode"] = if self.syncs { "default" } else { "async" }.into();
            }
            connection.call(&format!("API.STREAM.CREATE.{stream}"), &config.to_string()).await?;
            let is_fed =
                |info: &Value| info["mirror"].is_null() || info["mirror"]["active"].as_i64() >= Some(0);
            await_answer(&mut connection, &format!("API.STREAM.INFO.{stream}"), is_fed).await?;
        }
        Ok(())
    }

    async fn delete(&self, stream: &str) -> Result<()> {
        for server in self.servers.iter().rev() {
            Connection::open(server).await?.call(&format!("API.STREAM.DELETE.{stream}"), "").await?;
        }
        Ok(())
    }
}

#[async_trait]
impl Connector for JetStream {
    async fn producer(&self, stream: &str, record_bytes: usize) -> Result<Producer> {
        let Connection { input, publisher } = Connection::open(&self.servers[0]).await?;
        let publisher = Publisher { subject: stream.into(), ..publisher };
        Ok((Box::new(Batches { publisher, record_bytes, sent: 0 }), Box::new(Answers(input))))
    }

    /// A pull consumer in memory that takes no acknowledgements, which is the least work for the server.
    async fn consumer(&self, stream: &str) -> Result<Box<dyn Receiver>> {
        let mut connection = Connection::open(self.last()).await?;
        let name = connection.publisher.inbox.clone();
        let config = json!({"name": name, "ack_policy": "none", "mem_storage": true, "inactive_threshold": 600_000_000_000u64});
        connection
            .call(
                &format!("API.CONSUMER.CREATE.{stream}.{name}"),
                &json!({"stream_name": stream, "config": config}).to_string(),
            )
            .await?;
        connection.publisher.subject = format!("$JS.API.CONSUMER.MSG.NEXT.{stream}.{name}");
        Ok(Box::new(connection))
    }
}

/// Publishes each send as one batch of the kind for fast ingest, which has one acknowledgement.
struct Batches {
    publisher: Publisher,
    record_bytes: usize,
    sent: u64,
}

#[async_trait]
impl Sender for Batches {
    async fn send(&mut self, records: &[u8]) -> Result<()> {
        const START: u8 = 0;
        const APPEND: u8 = 1;
        const COMMIT: u8 = 2;
        let Publisher { output, inbox, subject } = &mut self.publisher;
        let count = records.len() / self.record_bytes;
        let mut out = Vec::with_capacity(2 * records.len());
        self.sent += 1;
        for (number, record) in (1..).zip(records.chunks(self.record_bytes)) {
            let step = if number == count {
                COMMIT
            } else if number == 1 {
                START
            } else {
                APPEND
            };
            let batch = self.sent;
            write!(
                out,
                "PUB {subject} {inbox}.{inbox}-{batch}.65535.fail.{number}.{step}.$FI {}\r\n",
                record.len()
            )?;
            out.extend_from_slice(record);
            out.extend_from_slice(b"\r\n");
        }
        Ok(output.write_all(&out).await?)
    }
}

struct Answers(Input);

#[async_trait]
impl Acks for Answers {
    async fn next(&mut self, count: u64) -> Result<()> {
        loop {
            let answer: Value = serde_json::from_slice(message(&mut self.0).await?)?;
            // Those of this type only say how often such will come.
            if answer["type"] != "ack" {
                ensure!(answer["error"].is_null() && answer["count"] == count, "NATS says {answer}");
                return Ok(());
            }
        }
    }
}

#[async_trait]
impl Receiver for Connection {
    async fn receive(&mut self, count: u64, each: Each<'_>) -> Result<()> {
        let mut asked = 0;
        for got in 0..count {
            // The next pull waits at the server before the last has ended.
            if asked < count && asked - got <= BATCH / 2 {
                let more = BATCH.min(count - asked);
                self.publisher.publish([more.to_string().as_bytes()].into_iter()).await?;
                asked += more;
            }
            each(message(&mut self.input).await?)?;
        }
        Ok(())
    }
}
