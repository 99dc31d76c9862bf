//! `tailcast consume`.

use super::{checkpoint::Saver, group_member::Member, progress, reading::Reading, signals};
use anyhow::Result;
use clap::Args;
use std::{
    io::{self, Write},
    path::PathBuf,
};
use tailcast_api::AdminClient;
use tailcast_client::{
    Batch, Checkpoint, GroupOptions, Start,
    blocking::{Consumer, GroupConsumer},
    internal,
};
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
    /// Share the shards with the other members of this group, and go on from its positions. --from then applies only
    /// where it has none
    #[arg(long, value_name = "GROUP", conflicts_with_all = ["shard", "checkpoint", "stats"])]
    group: Option<String>,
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
        Ok(self.reading.client(admin)?.consumer_of(&self.names(), options)?)
    }

    fn names(&self) -> Vec<&str> {
        self.names.iter().map(Name::as_str).collect()
    }

    fn has_end(&self) -> bool {
        self.count.is_some() || self.reading.no_follow
    }
}

pub fn run(admin: &AdminClient, consume: Consume) -> Result<()> {
    if let Some(group) = &consume.group {
        return run_in_group(admin, &consume, group);
    }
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
    let copied = copy(&mut consumer, &consume, Consumer::next_batch, |consumer| {
        internal::note_position(consumer);
        offer(consumer);
    });
    let _ending = signals::writing();
    save().and(copied)?;
    if consume.stats {
        print_stats(&consumer)?;
    }
    Ok(())
}

fn run_in_group(admin: &AdminClient, consume: &Consume, group: &str) -> Result<()> {
    let member = Member::default();
    let leave = {
        let member = member.clone();
        move || member.leave_or_say()
    };
    signals::exit_on_signal(!consume.has_end(), leave)?;
    let options = GroupOptions::new().consumer(consume.reading.options());
    let mut consumer = consume.reading.client(admin)?.group_consumer(group, &consume.names(), options)?;
    member.note_written(&consumer);
    if !consume.reading.no_follow {
        let member = member.clone();
        signals::exit_on_closed_output(move || {
            member.forget_written();
            member.leave_or_say()
        });
    }
    let copied =
        copy(&mut consumer, consume, GroupConsumer::next_batch, |consumer| member.note_written(consumer));
    let _ending = signals::writing();
    if copied.as_ref().is_err_and(|error| !error.is::<tailcast_client::Error>()) {
        member.forget_written();
    }
    copied.and(member.leave())
}

/// Calls `written` whenever all that the consumer has handed out has been written.
fn copy<C>(
    consumer: &mut C,
    consume: &Consume,
    next_batch: fn(&mut C, usize) -> Result<Option<Batch<'_>>, tailcast_client::Error>,
    written: impl Fn(&C),
) -> Result<()> {
    let mut left = consume.count.unwrap_or(u64::MAX);
    let mut out = Output::new(consume.format)?;
    let bar = progress::count(consume.count, consume.has_end() && progress::is_output_elsewhere(), "records");
    while left > 0
        && let Some(batch) = next_batch(consumer, left.try_into().unwrap_or(usize::MAX))?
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
