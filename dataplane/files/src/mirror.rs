//! Makes a shipped directory again.
//!
//! Each life is a file in the mirror's own directory, and is linked to its present name. Every step can be made twice,
//! so a crash costs only the records since the last checkpoint.

use crate::PRIVATE;
use anyhow::{Context, Result, ensure};
use std::{
    collections::HashSet,
    fs::{self, File},
    io,
    os::unix::fs::{FileExt, MetadataExt},
    path::{Path, PathBuf},
    time::{Duration, Instant},
};
use tailcast_client::{
    Checkpoint, ConsumerOptions,
    blocking::{Client, Consumer},
    internal,
};
use tailcast_proto::files::{Event, Life};

const SAVE_EVERY: Duration = Duration::from_secs(1);

pub struct Mirror {
    root: PathBuf,
    listing: Vec<Life>,
    unsynced: HashSet<u64>,
    /// Files whose first bytes are no longer in the stream.
    partial: HashSet<String>,
    _lock: File,
}

impl Mirror {
    /// `root` is new or empty, or has been a mirror.
    pub fn open(root: &Path) -> Result<Self> {
        let (private, shown) = (root.join(PRIVATE), root.display());
        let is_ours =
            private.is_dir() || fs::read_dir(root).map_or(true, |mut entries| entries.next().is_none());
        ensure!(is_ours, "{shown} has other files; name a new or empty directory");
        let lock = fs::create_dir_all(&private)
            .and_then(|()| File::open(&private))
            .with_context(|| format!("cannot write to {shown}"))?;
        ensure!(
            !matches!(lock.try_lock(), Err(fs::TryLockError::WouldBlock)),
            "{shown} is being written already; stop the other mirror"
        );
        let listing = match fs::read(private.join("listing")).as_deref().map(Event::decode) {
            Ok(Ok(Event::Listing(lives))) => lives,
            Err(error) if error.kind() == io::ErrorKind::NotFound => Vec::new(),
            _ => anyhow::bail!("{} is damaged; remove {shown} and start again", private.display()),
        };
        Ok(Self {
            root: root.into(),
            listing,
            unsynced: HashSet::new(),
            partial: HashSet::new(),
            _lock: lock,
        })
    }

    fn private(&self, name: impl ToString) -> PathBuf {
        self.root.join(PRIVATE).join(name.to_string())
    }

    /// `progress` gets the size of each piece.
    pub fn run(
        &mut self,
        client: &Client,
        stream: &str,
        mut options: ConsumerOptions,
        mut progress: impl FnMut(u64),
    ) -> Result<()> {
        if let Some(checkpoint) = Checkpoint::load(&self.private("checkpoint"))? {
            options = options.resume(checkpoint);
        }
        let (mut consumer, mut saved_at) = (client.consumer(stream, options.shards([0]))?, Instant::now());
        let unwritable = format!("cannot write to {}", self.root.display());
        while let Some(batch) = consumer.next_batch(usize::MAX)? {
            for record in batch {
                match internal::event(&record)? {
                    Event::Data { life, offset, bytes, .. } => {
                        self.write(life, offset, bytes).map(|()| progress(bytes.len() as u64))
                    }
                    Event::Listing(lives) => self.arrange(lives),
                    Event::Loss { text, .. } => {
                        tracing::warn!("{}", text.escape_debug());
                        Ok(())
                    }
                }
                .with_context(|| unwritable.clone())?;
            }
            if saved_at.elapsed() >= SAVE_EVERY {
                self.save(&consumer).with_context(|| unwritable.clone())?;
                saved_at = Instant::now();
            }
        }
        self.save(&consumer).context(unwritable)?;
        ensure!(
            self.partial.is_empty(),
            "{} files are missing, as the stream no longer has all of their bytes; raise its retention",
            self.partial.len()
        );
        Ok(())
    }

    fn open_life(&self, id: u64) -> io::Result<File> {
        File::options().write(true).create(true).truncate(false).open(self.private(id))
    }

    fn write(&mut self, id: u64, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let file = self.open_life(id)?;
        self.unsynced.insert(id);
        // After a gap nothing is added, so a file is always a true start of its original.
        if offset <= file.metadata()?.len() { file.write_all_at(bytes, offset) } else { Ok(()) }
    }

    fn arrange(&mut self, mut lives: Vec<Life>) -> io::Result<()> {
        lives.retain(|life| life.path.as_ref().is_none_or(|path| !Path::new(path).starts_with(PRIVATE)));
        let (ids, paths): (HashSet<u64>, HashSet<&Option<String>>) =
            lives.iter().map(|life| (life.id, &life.path)).unzip();
        for path in self.listing.iter().filter(|life| !paths.contains(&life.path)).flat_map(|life| &life.path)
        {
            remove(&self.root.join(path))?;
            // They go only if they are empty.
            Path::new(path)
                .ancestors()
                .skip(1)
                .for_each(|parent| drop(fs::remove_dir(self.root.join(parent))));
        }
        let said = std::mem::take(&mut self.partial);
        // Rotation moves each name to a newer life, so with the oldest first, none is ever without one.
        for (life, path) in lives.iter().filter_map(|life| Some((life, life.path.as_ref()?))) {
            if !self.link(life, &self.root.join(path))?
                && self.partial.insert(path.clone())
                && !said.contains(path)
            {
                tracing::warn!("{path:?} is left out, as the stream no longer has all of its bytes");
            }
        }
        for life in self.listing.iter().filter(|life| !ids.contains(&life.id)) {
            remove(&self.private(life.id))?;
            self.unsynced.remove(&life.id);
        }
        self.listing = lives;
        Ok(())
    }

    /// Returns whether the life is whole.
    fn link(&self, life: &Life, path: &Path) -> io::Result<bool> {
        let (ours, temporary) = (self.open_life(life.id)?.metadata()?, self.private("link"));
        if ours.len() < life.len {
            return remove(path).map(|()| false);
        }
        if !fs::symlink_metadata(path).is_ok_and(|linked| linked.ino() == ours.ino()) {
            path.parent().map_or(Ok(()), fs::create_dir_all)?;
            remove(&temporary)?;
            fs::hard_link(self.private(life.id), &temporary)?;
            fs::rename(temporary, path)?;
        }
        Ok(true)
    }

    fn save(&mut self, consumer: &Consumer) -> Result<()> {
        for id in std::mem::take(&mut self.unsynced) {
            self.open_life(id)?.sync_data()?;
        }
        let temporary = self.private("listing.new");
        fs::write(&temporary, Event::Listing(self.listing.clone()).encode())?;
        File::open(&temporary)?.sync_data()?;
        fs::rename(temporary, self.private("listing"))?;
        Ok(consumer.checkpoint().save(&self.private("checkpoint"))?)
    }
}

fn remove(path: &Path) -> io::Result<()> {
    fs::remove_file(path)
        .or_else(|error| if error.kind() == io::ErrorKind::NotFound { Ok(()) } else { Err(error) })
}
