//! The C library against the Rust one, and the Python package against confluent-kafka. Each turn is a process of its own.

use crate::{
    disk,
    lab::{self, Lab, RECORD_BYTES},
    paper::Tuning,
    peers::{Contender, Kafka, Tailcast},
    report::{Aim, Figure, OURS, Rounds},
    run::Run,
    turns::{new_name, on_new_stream},
};
use anyhow::{Context, Result, ensure};
use std::{
    path::Path,
    process::{Command, Stdio},
    time::Instant,
};
use tailcast_client::{ConsumerOptions, Via, blocking};
use tailcast_proto::frame::HEADER_BYTES;

const PEER: &str = "confluent-kafka";
const UNIT: &str = "k records/s";
const BATCH_RECORDS: usize = 256;

/// Does what perf/languages/consume.c does.
pub fn read_batches(server: &str, stream: &str, record_bytes: usize, records: u64) -> Result<()> {
    let expected = Vec::from_iter((0..record_bytes).map(|index| (index % 251) as u8));
    let options = ConsumerOptions::new().via(Via::SharedMemory);
    let mut consumer = blocking::Client::new(server)?.consumer(stream, options)?;
    let began = Instant::now();
    let mut next = 0;
    while next < records {
        for record in consumer.next_batch(BATCH_RECORDS)?.context("the stream has ended")? {
            ensure!(record.sequence == next && record.value == expected, "a record is wrong");
            next += 1;
        }
    }
    println!("{}", began.elapsed().as_nanos());
    Ok(())
}

struct Comparison<'a> {
    run: &'a Run,
    /// What perf/languages/prepare has made.
    programs: &'a Path,
    directory: &'a Path,
    ours: Tailcast<'a>,
    kafka: &'a Kafka,
    record_bytes: usize,
    records: u64,
}

impl Comparison<'_> {
    fn server(&self) -> &str {
        &self.ours.lab.first().server
    }

    /// The rate of a program that prints its nanoseconds.
    fn rate(&self, program: &mut Command, server: &str, stream: &str) -> Result<f64> {
        program.args([server, stream, &self.record_bytes.to_string(), &self.records.to_string()]);
        let output = program.stderr(Stdio::inherit()).output()?;
        ensure!(output.status.success(), "{program:?} has failed");
        Ok(1e6 * self.records as f64 / str::from_utf8(&output.stdout)?.trim().parse::<f64>()?)
    }

    fn python(&self, work: &str, stream: &str) -> Result<f64> {
        let server = if work.starts_with("kafka") { self.kafka.address() } else { self.server() };
        self.rate(Command::new(self.programs.join("python")).arg(work), server, stream)
    }

    fn figure(&self, name: &str, title: &str, method: &str) -> Figure {
        let Self { record_bytes, records, .. } = self;
        let title = format!("{title}, {record_bytes} bytes");
        Figure::new(&format!("{name}-{record_bytes}"), &title, UNIT, &format!("{records} records {method}"))
    }

    async fn produce(&self) -> Result<()> {
        let mut figure = self
            .figure("python-produce", "Python produces", "to one shard, until all are synced")
            .aim(&[PEER], Aim::AtLeast(1.5));
        let turns: [(_, &dyn Contender, _); 2] =
            [(OURS, &self.ours, "tailcast-produce"), (PEER, self.kafka, "kafka-produce")];
        let mut rounds = Rounds::new(self.run.effort.rounds());
        while rounds.next([&mut figure]) {
            for (name, contender, work) in turns {
                figure.push(name, on_new_stream(contender, async |stream| self.python(work, stream)).await?);
                disk::settle(self.directory)?;
            }
        }
        self.run.publish(&figure)
    }

    fn consume_in_c(&self, stream: &str) -> Result<()> {
        let mut figure = self
            .figure("c-consume", "C consumes", "by shared memory, in batches")
            .aim(&["Rust"], Aim::AtLeast(0.9));
        let mut rounds = Rounds::new(3 * self.run.effort.rounds());
        while rounds.next([&mut figure]) {
            figure.push(
                "C",
                self.rate(&mut Command::new(self.programs.join("consume")), self.server(), stream)?,
            );
            let mut rust = Command::new(std::env::current_exe()?);
            figure.push("Rust", self.rate(rust.arg("read-batches"), self.server(), stream)?);
        }
        self.run.publish(&figure)
    }

    fn consume_in_python(&self, stream: &str) -> Result<()> {
        let paths = ["shm", "net"];
        let mut figures = paths.map(|via| {
            self.figure(&format!("python-consume-{via}"), &format!("Python consumes by {via}"), "in batches")
                .aim(&[PEER], Aim::AtLeast(3.0))
        });
        let mut rounds = Rounds::new(self.run.effort.rounds());
        while rounds.next(&mut figures) {
            let peer = self.python("kafka-consume", stream)?;
            for (figure, via) in figures.iter_mut().zip(paths) {
                figure.push(OURS, self.python(&format!("tailcast-consume-{via}"), stream)?);
                figure.push(PEER, peer);
            }
        }
        figures.iter().try_for_each(|figure| self.run.publish(figure))
    }

    /// Both backlogs are in memory. Making and first reading Kafka's also lets its JVM compile its hot code.
    async fn consume(&self) -> Result<()> {
        let stream = new_name();
        let bytes = self.records as usize * (self.record_bytes + HEADER_BYTES);
        lab::create(self.server(), &stream, None, Some(bytes)).await?;
        self.python("tailcast-produce", &stream)?;
        self.kafka.create(&stream).await?;
        self.python("kafka-produce", &stream)?;
        self.python("kafka-consume", &stream)?;
        disk::settle(self.directory)?;
        self.consume_in_c(&stream)?;
        self.consume_in_python(&stream)?;
        self.ours.delete(&stream).await?;
        self.kafka.delete(&stream).await?;
        disk::settle(self.directory)
    }
}

pub async fn run(run: &Run, directory: &Path, programs: &Path) -> Result<()> {
    let lab = Lab::open(directory)?;
    let [kafka, _] = &Kafka::start(directory, false).await?;
    let records = run.effort.pick(10_000, 1_000_000, 1_000_000);
    for record_bytes in [RECORD_BYTES, 100] {
        let ours = Tailcast { lab: &lab, via: Via::Auto, tuning: Tuning::Tailcast };
        let comparison = Comparison { run, programs, directory, ours, kafka, record_bytes, records };
        comparison.consume().await?;
        comparison.produce().await?;
    }
    Ok(())
}
