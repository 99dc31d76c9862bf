//! Kafka's own programs: a broker that is its own controller, and MirrorMaker 2.

use crate::{
    lab::Process,
    peers::wire::{Server, free_port, start_logged},
};
use anyhow::{Context, Result, ensure};
use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
};

/// The parallel collector costs the least processor time, and a heap that is touched beforehand costs no page faults.
pub fn java(heap_mib: u32, class: &str) -> Result<Command> {
    let home =
        PathBuf::from(std::env::var_os("TAILCAST_KAFKA").context("Kafka is not set up; use perf/run")?);
    let mut command = Command::new("java");
    command.args([format!("-Xms{heap_mib}m"), format!("-Xmx{heap_mib}m")]);
    command.args(["-XX:+UseParallelGC", "-XX:+AlwaysPreTouch", "-XX:-UsePerfData", "-cp"]);
    command.arg(std::env::join_paths([home.join("classes"), home.join("lib/*")])?).arg(class);
    Ok(command)
}

pub struct Broker {
    pub server: Server,
    pub address: String,
    pub logs: PathBuf,
}

impl Broker {
    pub async fn start(directory: &Path) -> Result<Self> {
        let (port, controller) = (free_port()?, free_port()?);
        let config = format!("kafka-{port}.properties");
        // Deleted files go at once, so that they are not written back in the next contender's turn.
        let settings = format!(
            "process.roles=broker,controller
            node.id=1
            controller.quorum.voters=1@127.0.0.1:{controller}
            controller.listener.names=CONTROLLER
            listeners=PLAINTEXT://127.0.0.1:{port},CONTROLLER://127.0.0.1:{controller}
            log.dirs=kafka-{port}
            num.network.threads=2
            num.io.threads=4
            socket.send.buffer.bytes=-1
            socket.receive.buffer.bytes=-1
            socket.listen.backlog.size=1024
            auto.create.topics.enable=false
            offsets.topic.replication.factor=1
            offsets.topic.num.partitions=1
            group.initial.rebalance.delay.ms=0
            log.segment.delete.delay.ms=0
            log.initial.task.delay.ms=0
            broker.session.timeout.ms=120000"
        );
        fs::write(directory.join(&config), settings)?;
        let id = format!("A{:020}A", fastrand::u64(..));
        let mut format = java(128, "kafka.tools.StorageTool")?;
        let formatted = format.args(["format", "-t", &id, "-c", &config]).current_dir(directory).output()?;
        ensure!(formatted.status.success(), "cannot format Kafka's storage: {formatted:?}");
        let server = Server::start(java(1024, "kafka.Kafka")?.arg(config), directory, port).await?;
        Ok(Self {
            server,
            address: format!("127.0.0.1:{port}"),
            logs: directory.join(format!("kafka-{port}")),
        })
    }
}

/// It copies every topic, with nothing beside the records: no heartbeats, checkpoints or mapping of offsets.
pub fn start_mirror_maker(directory: &Path, from: &Broker, to: &Broker) -> Result<Process> {
    let settings = format!(
        "clusters=a,b
        a.bootstrap.servers={}
        b.bootstrap.servers={}
        a->b.enabled=true
        b->a.enabled=false
        replication.policy.class=org.apache.kafka.connect.mirror.IdentityReplicationPolicy
        replication.factor=1
        config.storage.replication.factor=1
        offset.storage.replication.factor=1
        offset.storage.partitions=1
        status.storage.replication.factor=1
        status.storage.partitions=1
        plugin.discovery=service_load
        session.timeout.ms=120000
        refresh.topics.interval.seconds=1
        emit.heartbeats.enabled=false
        emit.checkpoints.enabled=false
        emit.offset-syncs.enabled=false
        sync.topic.acls.enabled=false
        sync.topic.configs.enabled=false
        config.properties.exclude=flush.*
        a.consumer.max.poll.records=10000
        a.consumer.max.partition.fetch.bytes=4194304
        a.consumer.receive.buffer.bytes=-1
        b.producer.batch.size=1000000
        b.producer.linger.ms=0
        b.producer.send.buffer.bytes=-1
        b.producer.max.in.flight.requests.per.connection=5
        b.producer.enable.idempotence=true",
        from.address, to.address
    );
    fs::write(directory.join("mirror.properties"), settings)?;
    let mut command = java(1024, "org.apache.kafka.connect.mirror.MirrorMaker")?;
    start_logged(command.args(["mirror.properties", "--clusters", "b"]), directory, "mirror.log")
}
