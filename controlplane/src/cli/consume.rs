//! `tailcast consume`.

use super::{checkpoint::Saver, progress, reading::Reading, signals};
use anyhow::Result;
use clap::Args;
use std::{
    io::{self, Write},
    path::PathBuf,
};
use tailcast_api::AdminClient;
use tailcast_client::{Checkpoint, Start, blocking::Consumer, internal};
use tailcast_proto::Name;
use tailcast_records::{Format, Outgoing, Output};

#[derive(Args)]
pub struct Consume {
    /// Several streams take turns
    #[arg(value_name = "NAME", required = true)]
    names: Vec<Name>,
    /// Read only these shards
    #[arg(long, value_name = "N,...", value_delimiter = ',')]
    shard: Option<Vec<u32>>,
    /// Stop after this many records
    #[arg(long, value_name = "N")]
    count: Option<u64>,
    /// Go on from this file if it exists, and keep it up to date. It is valid in every cluster
    #[arg(long, value_name = "FILE")]
    checkpoint: Option<PathBuf>,
    #[arg(long, default_value = "raw")]
    format: Format,
    #[command(flatten)]
    reading: Reading,
    /// At the end, print to standard error the path in use, why, and what each path served, as JSON
    #[arg(long)]
    stats: bool,
}

impl Consume {
    fn open(&self, admin: &AdminClient) -> Result<Consumer> {
        let mut options = self.reading.options();
        if let Some(checkpoint) = self.checkpoint.as_deref().map(Checkpoint::load).transpose()?.flatten() {
            if self.reading.start() != Start::Oldest {
                tracing::info!(
                    "the checkpoint exists, so --from applies only to shards that it does not cover"
                );
            }
            options = options.resume(checkpoint);
        }
        if let Some(shards) = &self.shard {
            options = options.shards(shards.iter().copied());
        }
        let names: Vec<&str> = self.names.iter().map(Name::as_str).collect();
        Ok(self.reading.client(admin)?.consumer_of(&names, options)?)
    }

    fn has_end(&self) -> bool {
        self.count.is_some() || self.reading.no_follow
    }
}

pub fn run(admin: &AdminClient, consume: Consume) -> Result<()> {
    let saver = consume.checkpoint.clone().map(Saver::start).transpose()?;
    let shared = saver.clone();
    let save_last = move || shared.iter().all(|saver| saver.save_or_say());
    signals::exit_on_signal(!consume.has_end(), save_last.clone())?;
    let mut consumer = consume.open(admin)?;
    let offer = |consumer: &Consumer| saver.iter().for_each(|saver| saver.offer(consumer.checkpoint()));
    let save = || saver.iter().try_for_each(|saver| saver.save());
    // So that `--from end` is fixed now, and a path that cannot be written is found before any output.
    offer(&consumer);
    save()?;
    if !consume.reading.no_follow {
        signals::exit_on_closed_output(save_last);
    }
    let copied = copy(&mut consumer, &consume, offer);
    let _ending = signals::writing();
    save().and(copied)?;
    if consume.stats {
        print_stats(&consumer)?;
    }
    Ok(())
}

/// Calls `written` whenever all that the consumer has handed out has been written.
fn copy(consumer: &mut Consumer, consume: &Consume, written: impl Fn(&Consumer)) -> Result<()> {
    let mut left = consume.count.unwrap_or(u64::MAX);
    let mut out = Output::new(consume.format)?;
    let bar = progress::count(consume.count, consume.has_end() && progress::is_output_elsewhere(), "records");
    while left > 0
        && let Some(batch) = consumer.next_batch(left.try_into().unwrap_or(usize::MAX))?
    {
        let _writing = signals::writing();
        let count = batch.len() as u64;
        for record in batch {
            out.write(&Outgoing {
                stream: (consume.names.len() > 1).then_some(record.stream),
                ..record.into()
            })?;
        }
        out.flush()?;
        // A signal may end the process as soon as these records are out.
        internal::note_position(consumer);
        written(consumer);
        left -= count;
        bar.inc(count);
    }
    Ok(())
}

fn print_stats(consumer: &Consumer) -> io::Result<()> {
    let mut stats = serde_json::to_value(consumer.stats())?;
    stats["cluster"] = consumer.cluster().into();
    stats["via"] = consumer.via().to_string().into();
    stats["why"] = consumer.why().into();
    writeln!(io::stderr(), "{stats}")
}
