//! The files of a mirror.
//!
//! Each generation is a file in the mirror's own directory, and is linked to its present name. Every step can be made
//! twice, so a crash costs only the records since the last checkpoint.

use crate::{PRIVATE, last_copies::LastCopies};
use anyhow::{Context, Result, bail, ensure};
use std::{
    cell::LazyCell,
    collections::HashSet,
    fs::{self, File},
    io,
    os::unix::fs::{FileExt, MetadataExt},
    path::{Path, PathBuf},
};
use tailcast_proto::files::{Event, Generation};

/// What a mirror does with a file that has to go.
#[derive(Clone, Copy, Default)]
pub struct Removals {
    /// It removes even what may be a last copy, which it would otherwise set aside.
    pub force: bool,
    /// It only says what would go, and changes nothing.
    pub dry_run: bool,
}

pub(crate) struct MirrorFiles {
    root: PathBuf,
    removals: Removals,
    listing: Vec<Generation>,
    last_copies: LastCopies,
    unsynced: HashSet<u64>,
    /// Files whose first bytes are no longer in the stream.
    partial: HashSet<String>,
    /// The inodes of which a dry run has said that they would go.
    announced: HashSet<u64>,
    _lock: Option<File>,
}

impl MirrorFiles {
    /// `root` is new or empty, or has been a mirror.
    pub fn open(root: &Path, removals: Removals) -> Result<Self> {
        let private = root.join(PRIVATE);
        let shown = root.display();
        let is_ours =
            private.is_dir() || fs::read_dir(root).map_or(true, |mut entries| entries.next().is_none());
        ensure!(is_ours, "{shown} has other files; name a new or empty directory");
        let lock =
            (!removals.dry_run).then(|| fs::create_dir_all(&private).and_then(|()| File::open(&private)));
        let lock = lock.transpose().with_context(|| format!("cannot write to {shown}"))?;
        ensure!(
            !matches!(lock.as_ref().map(File::try_lock), Some(Err(fs::TryLockError::WouldBlock))),
            "{shown} is being written already; stop the other mirror"
        );
        let listing = match fs::read(private.join("listing")).as_deref().map(Event::decode) {
            Ok(Ok(Event::Listing(generations))) => generations,
            Err(error) if error.kind() == io::ErrorKind::NotFound => Vec::new(),
            Err(error) => bail!("cannot read {}: {error}", private.join("listing").display()),
            _ => bail!("{} is damaged; name a new or empty directory", private.display()),
        };
        Ok(Self {
            root: root.into(),
            removals,
            listing,
            last_copies: LastCopies::default(),
            unsynced: HashSet::new(),
            partial: HashSet::new(),
            announced: HashSet::new(),
            _lock: lock,
        })
    }

    pub fn root(&self) -> &Path {
        &self.root
    }

    pub fn private(&self, name: impl ToString) -> PathBuf {
        self.root.join(PRIVATE).join(name.to_string())
    }

    /// How many files it has had to leave out.
    pub fn partial(&self) -> usize {
        self.partial.len()
    }

    fn open_generation(&self, id: u64) -> io::Result<File> {
        File::options().write(true).create(true).truncate(false).open(self.private(id))
    }

    /// `sequence` is that of the record with these bytes.
    pub fn write(&mut self, id: u64, offset: u64, bytes: &[u8], sequence: u64) -> io::Result<()> {
        if offset == 0 {
            self.last_copies.note_start(id, sequence);
        }
        if self.removals.dry_run {
            return Ok(());
        }
        let file = self.open_generation(id)?;
        self.unsynced.insert(id);
        // After a gap nothing is added, so a file is always a true start of its original.
        if offset <= file.metadata()?.len() { file.write_all_at(bytes, offset) } else { Ok(()) }
    }

    pub fn note_loss(&mut self, log: &str) {
        self.last_copies.note_loss(log);
    }

    /// Gives each generation its name. `oldest` is the oldest record that the stream still has.
    pub fn arrange(&mut self, mut generations: Vec<Generation>, oldest: u64) -> io::Result<()> {
        generations.retain(|generation| {
            generation.path.as_ref().is_none_or(|path| !Path::new(path).starts_with(PRIVATE))
        });
        let before = std::mem::take(&mut self.listing);
        self.set_aside_foreign(&before, &generations)?;
        for (generation, is_last) in self.last_copies.leaving(&before, &generations, oldest) {
            let why = match is_last {
                true => "it has left the shipped directory, and the stream no longer has all of it",
                false => "it has left the shipped directory",
            };
            if let Some(path) = &generation.path
                && let Ok(found) = fs::metadata(self.private(generation.id))
                && found.len() > 0
            {
                self.give_up(&self.private(generation.id), &found, path, is_last, why)?;
            }
        }
        if !self.removals.dry_run {
            self.rename(&before, &generations)?;
        }
        self.listing = generations;
        Ok(())
    }

    /// Clears the names that are about to change of files that someone else has put there.
    fn set_aside_foreign(&mut self, before: &[Generation], after: &[Generation]) -> io::Result<()> {
        let places = |listing: &[Generation]| -> HashSet<(String, u64)> {
            listing.iter().filter_map(|generation| Some((generation.path.clone()?, generation.id))).collect()
        };
        let private = self.root.join(PRIVATE);
        let own_inodes = LazyCell::new(|| {
            let files = fs::read_dir(&private).into_iter().flatten().flatten();
            files.filter_map(|entry| Some(entry.metadata().ok()?.ino())).collect::<HashSet<u64>>()
        });
        for (path, id) in places(before).union(&places(after)) {
            let place = self.root.join(path);
            let Some(found) = fs::symlink_metadata(&place).ok().filter(|found| !found.is_dir()) else {
                continue;
            };
            let is_own = fs::metadata(self.private(id)).is_ok_and(|own| own.ino() == found.ino());
            if !is_own && !own_inodes.contains(&found.ino()) {
                self.give_up(&place, &found, path, true, "the mirror did not make it, and needs its name")?;
            }
        }
        Ok(())
    }

    /// Says that the file at `place`, which users know as `path`, goes. A last copy first gets another name.
    fn give_up(
        &mut self,
        place: &Path,
        found: &fs::Metadata,
        path: &str,
        is_last: bool,
        why: &str,
    ) -> io::Result<()> {
        let Removals { force, dry_run } = self.removals;
        if dry_run && !self.announced.insert(found.ino()) {
            return Ok(());
        }
        if force || !is_last {
            tracing::info!("{} {path:?}: {why}", if dry_run { "would remove" } else { "removing" });
            return Ok(());
        }
        let mut number = 1;
        let kept = loop {
            let kept = self.private("kept").join(format!("{path}.kept-{number}"));
            match fs::symlink_metadata(&kept) {
                Ok(other) if other.ino() == found.ino() => return Ok(()),
                Ok(_) => number += 1,
                Err(_) => break kept,
            }
        };
        if !dry_run {
            kept.parent().map_or(Ok(()), fs::create_dir_all)?;
            fs::hard_link(place, &kept)?;
        }
        let verb = if dry_run { "would move" } else { "moving" };
        tracing::warn!(
            "{verb} {path:?} to {kept:?}: {why}, so this may be its last copy; with --force such files are removed"
        );
        Ok(())
    }

    fn rename(&mut self, before: &[Generation], after: &[Generation]) -> io::Result<()> {
        let (ids, paths): (HashSet<u64>, HashSet<&Option<String>>) =
            after.iter().map(|generation| (generation.id, &generation.path)).unzip();
        let unused = before.iter().filter(|generation| !paths.contains(&generation.path));
        for path in unused.flat_map(|generation| &generation.path) {
            remove(&self.root.join(path))?;
            // They go only if they are empty.
            Path::new(path)
                .ancestors()
                .skip(1)
                .for_each(|parent| drop(fs::remove_dir(self.root.join(parent))));
        }
        let warned = std::mem::take(&mut self.partial);
        // Rotation moves each name to a newer generation, so with the oldest first, none is ever without one.
        for (generation, path) in
            after.iter().filter_map(|generation| Some((generation, generation.path.as_ref()?)))
        {
            if !self.link(generation, &self.root.join(path))?
                && self.partial.insert(path.clone())
                && !warned.contains(path)
            {
                tracing::warn!("{path:?} is left out, as the stream no longer has all of its bytes");
            }
        }
        for generation in before.iter().filter(|generation| !ids.contains(&generation.id)) {
            remove(&self.private(generation.id))?;
            self.unsynced.remove(&generation.id);
        }
        Ok(())
    }

    /// Returns whether the generation is whole.
    fn link(&self, generation: &Generation, path: &Path) -> io::Result<bool> {
        let ours = self.open_generation(generation.id)?.metadata()?;
        let temporary = self.private("link");
        if ours.len() < generation.len {
            return remove(path).map(|()| false);
        }
        if !fs::symlink_metadata(path).is_ok_and(|linked| linked.ino() == ours.ino()) {
            path.parent().map_or(Ok(()), fs::create_dir_all)?;
            remove(&temporary)?;
            fs::hard_link(self.private(generation.id), &temporary)?;
            fs::rename(temporary, path)?;
        }
        Ok(true)
    }

    /// Makes all that it has done durable.
    pub fn save(&mut self) -> io::Result<()> {
        for id in std::mem::take(&mut self.unsynced) {
            self.open_generation(id)?.sync_data()?;
        }
        let temporary = self.private("listing.new");
        fs::write(&temporary, Event::Listing(self.listing.clone()).encode())?;
        File::open(&temporary)?.sync_data()?;
        fs::rename(temporary, self.private("listing"))
    }
}

fn remove(path: &Path) -> io::Result<()> {
    fs::remove_file(path)
        .or_else(|error| if error.kind() == io::ErrorKind::NotFound { Ok(()) } else { Err(error) })
}
