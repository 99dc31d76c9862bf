//! Makes a shipped directory again, from the records of its stream.

use crate::mirror_files::{MirrorFiles, Removals};
use anyhow::{Context, Result, anyhow, ensure};
use std::{
    path::Path,
    time::{Duration, Instant},
};
use tailcast_client::{
    Checkpoint, ConsumerOptions, Error, ErrorKind,
    blocking::{Client, Consumer},
    internal,
};
use tailcast_proto::files::Event;

const SAVE_EVERY: Duration = Duration::from_secs(1);

pub struct Mirror {
    files: MirrorFiles,
    is_dry_run: bool,
}

impl Mirror {
    /// `root` is new or empty, or has been a mirror.
    pub fn open(root: &Path, removals: Removals) -> Result<Self> {
        Ok(Self { files: MirrorFiles::open(root, removals)?, is_dry_run: removals.dry_run })
    }

    /// `progress` gets the size of each piece.
    pub fn run(
        &mut self,
        client: &Client,
        stream: &str,
        options: ConsumerOptions,
        mut progress: impl FnMut(u64),
    ) -> Result<()> {
        let mut consumer = self.resume(client, stream, options).map_err(|error| self.advise(error))?;
        let mut saved_at = Instant::now();
        let unwritable = format!("cannot write to {}", self.files.root().display());
        while let Some(record) = consumer.next().map_err(|error| self.advise(error))? {
            match internal::event(&record)? {
                Event::Data { generation, offset, bytes, .. } => {
                    progress(bytes.len() as u64);
                    self.files.write(generation, offset, bytes, record.sequence)
                }
                Event::Listing(generations) => {
                    // In doubt, a file counts as a last copy.
                    let oldest = internal::extent(&consumer, 0).map_or(u64::MAX, |extent| extent.start);
                    self.files.arrange(generations, oldest)
                }
                Event::Loss { log, text } => {
                    tracing::warn!("{}", text.escape_debug());
                    self.files.note_loss(log);
                    Ok(())
                }
            }
            .with_context(|| unwritable.clone())?;
            if saved_at.elapsed() >= SAVE_EVERY {
                self.save(&consumer).with_context(|| unwritable.clone())?;
                saved_at = Instant::now();
            }
        }
        self.save(&consumer).context(unwritable)?;
        ensure!(
            self.files.partial() == 0,
            "{} files are missing, as the stream no longer has all of their bytes; to get them, ship the directory \
             to a new stream that retains more, and mirror that",
            self.files.partial()
        );
        Ok(())
    }

    fn resume(&self, client: &Client, stream: &str, mut options: ConsumerOptions) -> Result<Consumer, Error> {
        if let Some(checkpoint) = Checkpoint::load(&self.files.private("checkpoint"))? {
            options = options.resume(checkpoint);
        }
        client.consumer(stream, options.shards([0]).rewind(true))
    }

    /// A consumer is told to start elsewhere or to remove its checkpoint. A mirror cannot do the first, and the second
    /// would cost it its files.
    fn advise(&self, error: Error) -> anyhow::Error {
        let text = error.to_string();
        let cause = text.rsplit_once("; ").map_or(&*text, |(cause, _)| cause);
        match error.kind() {
            ErrorKind::Gap => anyhow!("{cause}; to go on without the files that need them, use --skip-gaps"),
            ErrorKind::InvalidInput | ErrorKind::Damaged if cause.contains("checkpoint") => {
                anyhow!(
                    "the mirror {} cannot go on: {cause}; name a new or empty directory",
                    self.files.root().display()
                )
            }
            _ => error.into(),
        }
    }

    fn save(&mut self, consumer: &Consumer) -> Result<()> {
        if !self.is_dry_run {
            self.files.save()?;
            consumer.checkpoint().save(&self.files.private("checkpoint"))?;
        }
        Ok(())
    }
}
