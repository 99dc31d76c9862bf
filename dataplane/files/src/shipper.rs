//! Looks at a directory again and again, and sends what is new.

use crate::{
    life::Followed,
    listing::{self, Seen, log_of},
    log::{Log, Look},
    recall,
};
use anyhow::{Context, Result, bail};
use std::{
    cmp::Reverse,
    collections::{BTreeMap, HashSet},
    fs::{self, File, TryLockError},
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    time::{Duration, Instant},
};
use tailcast_client::blocking::{Client, Producer, Receipt};
use tailcast_proto::files::Event;

const PAUSE: Duration = Duration::from_millis(25);
/// A listing follows at the latest after so many records or so long, so that a start need not read far back, and
/// retention leaves one.
const LIST_AFTER_RECORDS: usize = 1024;
const LIST_AFTER: Duration = Duration::from_secs(60);

pub struct Shipper {
    root: PathBuf,
    producer: Producer,
    logs: BTreeMap<String, Log>,
    /// The names and inodes of the last look.
    names: Vec<(String, u64)>,
    unlisted_records: usize,
    listed_at: Instant,
    last: Option<Receipt>,
    /// What has been said of files that are not shipped.
    skipped: HashSet<String>,
    _lock: File,
}

impl Shipper {
    pub fn open(client: &Client, stream: &str, root: &Path) -> Result<Self> {
        let lock =
            File::open(root).with_context(|| format!("cannot open the directory {}", root.display()))?;
        if let Err(TryLockError::WouldBlock) = lock.try_lock() {
            bail!("{} is being shipped already; stop the other shipper", root.display());
        }
        let (producer, mut logs) = (client.producer(stream)?, BTreeMap::<String, Log>::new());
        for life in recall(client, stream)? {
            logs.entry(log_of(&life.origin).into()).or_default().lives.push(Followed::recalled(life));
        }
        let (names, last, skipped) = Default::default();
        Ok(Self {
            root: root.into(),
            producer,
            logs,
            names,
            unlisted_records: 0,
            listed_at: Instant::now(),
            last,
            skipped,
            _lock: lock,
        })
    }

    /// How many regular files or directories it has had to leave out.
    pub fn unreadable(&self) -> usize {
        self.skipped.iter().filter(|line| !line.ends_with(listing::NOT_REGULAR)).count()
    }

    /// Without `follow`, returns once all that the directory had is durable. `progress` gets the size of each piece.
    pub fn run(&mut self, follow: bool, mut progress: impl FnMut(u64)) -> Result<()> {
        loop {
            let began = Instant::now();
            let files = self.list()?;
            // A large directory takes no more than a fifth of a core.
            let pause = PAUSE.max(4 * began.elapsed());
            self.ship(files, &mut progress)?;
            if !follow && self.logs.values().all(|log| log.waiting_since.is_none()) {
                return Ok(self.producer.flush()?);
            }
            self.last.take_if(|receipt| receipt.is_settled()).map(|receipt| receipt.durable()).transpose()?;
            std::thread::sleep(pause);
        }
    }

    /// The files, smallest first and measured in that order. They are shipped the other way round, so that an index never
    /// gets ahead of its larger data.
    fn list(&mut self) -> Result<Vec<Seen>> {
        // A truncation is noticed before the listing, which then shows the copy that was made first.
        self.logs.values_mut().flat_map(|log| &mut log.lives).for_each(|followed| _ = followed.check());
        let mut files = Vec::new();
        // A file that is renamed during a listing may be missing from it.
        for _ in 0..8 {
            files = listing::list(&self.root, &mut |line| warn_once(&mut self.skipped, line))?;
            let names = files.iter().map(|seen| (seen.path.clone(), seen.inode)).collect();
            if std::mem::replace(&mut self.names, names) == self.names {
                break;
            }
        }
        files.sort_by_key(|seen| seen.len);
        for seen in &mut files {
            let now =
                fs::symlink_metadata(self.root.join(&seen.path)).ok().filter(|now| now.ino() == seen.inode);
            seen.len = now.map_or(seen.len, |now| now.len());
        }
        Ok(files)
    }

    fn ship(&mut self, files: Vec<Seen>, progress: &mut impl FnMut(u64)) -> Result<()> {
        let mut by_log: BTreeMap<String, Vec<Seen>> =
            self.logs.keys().map(|name| (name.clone(), Vec::new())).collect();
        files.into_iter().for_each(|seen| by_log.entry(log_of(&seen.path).into()).or_default().push(seen));
        let (mut by_log, at, mut is_changed) = (Vec::from_iter(by_log), Instant::now(), false);
        by_log.sort_by_key(|(_, files)| {
            Reverse(files.iter().find(|seen| !seen.is_rotated()).map(|seen| seen.len))
        });
        let mut sink = |event: Event<'_>| {
            match &event {
                Event::Data { bytes, .. } => progress(bytes.len() as u64),
                Event::Loss { text, .. } => tracing::warn!("{}", text.escape_debug()),
                Event::Listing(_) => {}
            }
            (self.last, self.unlisted_records) =
                (Some(self.producer.send_to(0, &event.encode())?), self.unlisted_records + 1);
            Ok(())
        };
        for (name, files) in by_log {
            let (look, skipped) = (Look { root: &self.root, name: &name, files, at }, &mut |line| {
                warn_once(&mut self.skipped, line)
            });
            is_changed |= self.logs.entry(name.clone()).or_default().follow(look, &mut sink, skipped)?;
        }
        self.logs.retain(|_, log| !log.lives.is_empty() || log.waiting_since.is_some());
        if is_changed || self.unlisted_records >= LIST_AFTER_RECORDS || self.listed_at.elapsed() >= LIST_AFTER
        {
            let lives = self.logs.values().flat_map(|log| &log.lives).map(|followed| followed.life.clone());
            self.last = Some(self.producer.send_to(0, &Event::Listing(lives.collect()).encode())?);
            (self.unlisted_records, self.listed_at) = (0, at);
        }
        Ok(())
    }
}

fn warn_once(said: &mut HashSet<String>, line: String) {
    if said.insert(line.clone()) {
        tracing::warn!("{line}");
    }
}
