//! A directory, its scanner, and the records that it has sent.

use crate::{
    PRIVATE,
    mirror_files::{MirrorFiles, Removals},
    recovery,
    scan::Moment,
    scanner::Scanner,
};
use rustix::thread::{CapabilitySet, capabilities, set_capabilities};
use std::{
    collections::BTreeMap,
    fs::{self, File, Permissions},
    io::Write,
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
    time::Duration,
};
use tailcast_client::internal::LogFilter;
use tailcast_proto::files::{Event, Generation};
use tempfile::TempDir;

pub struct Rig {
    directory: TempDir,
    pub now: Moment,
    scanner: Scanner,
    pub records: Vec<Vec<u8>>,
}

/// What a reader of a log gets.
#[derive(Default)]
pub struct Tail {
    pub text: String,
    /// How much of it came before the first loss.
    pub lost_at: Option<usize>,
}

impl Rig {
    pub fn new() -> Self {
        // Permissions then bind this thread even if it is root's.
        let mut own = capabilities(None).unwrap();
        own.effective -= CapabilitySet::DAC_OVERRIDE | CapabilitySet::DAC_READ_SEARCH;
        set_capabilities(None, own).unwrap();
        let directory = tempfile::tempdir().unwrap();
        let root = directory.path().join("root");
        fs::create_dir_all(root.join("in")).unwrap();
        let mut now = Moment::now();
        // The kernel stamps new inodes by the real clock, which must not overtake this one.
        now.wall += Duration::from_secs(86_400);
        Self { scanner: Scanner::new(&root, Vec::new(), now), directory, now, records: Vec::new() }
    }

    /// `name` may begin with `../`, to be outside the shipped directory.
    pub fn path(&self, name: &str) -> PathBuf {
        self.directory.path().join("root").join(name)
    }

    pub fn pass(&mut self, millis: u64) {
        self.now.instant += Duration::from_millis(millis);
        self.now.wall += Duration::from_millis(millis);
    }

    pub fn append(&mut self, name: &str, bytes: impl AsRef<[u8]>) {
        self.pass(1);
        let mut file = File::options().append(true).create(true).open(self.path(name)).unwrap();
        file.write_all(bytes.as_ref()).unwrap();
        file.set_modified(self.now.wall).unwrap();
    }

    pub fn truncate(&mut self, name: &str) {
        File::create(self.path(name)).unwrap();
        self.append(name, "");
    }

    pub fn remove(&self, name: &str) {
        fs::remove_file(self.path(name)).unwrap();
    }

    pub fn rename(&self, from: &str, to: &str) {
        fs::rename(self.path(from), self.path(to)).unwrap();
    }

    /// Makes a new file with the same time and removes the old, as `gzip` does, and `mv` across file systems.
    pub fn convert(&self, from: &str, to: &str, change: impl FnOnce(Vec<u8>) -> Vec<u8>) {
        let mut file = File::create(self.path(to)).unwrap();
        file.write_all(&change(fs::read(self.path(from)).unwrap())).unwrap();
        file.set_modified(self.path(from).metadata().unwrap().modified().unwrap()).unwrap();
        self.remove(from);
    }

    /// Scans once, and again for as long as that gets further at once. `unreadable` cannot be read meanwhile.
    pub fn scan_without(&mut self, unreadable: &[(String, u32)]) {
        let set = |path: &Path, mode| fs::set_permissions(path, Permissions::from_mode(mode)).unwrap();
        unreadable.iter().for_each(|(name, mode)| set(&self.path(name), *mode));
        for _ in 0..2 {
            self.pass(25);
            let listing = self.scanner.list().unwrap();
            let mut sink = |event: Event<'_>| {
                self.records.push(event.encode());
                Ok(())
            };
            if !self.scanner.ship(&listing, self.now, true, &mut sink).unwrap() {
                break;
            }
        }
        unreadable.iter().rev().for_each(|(name, _)| set(&self.path(name), 0o700));
    }

    /// Scans for so many seconds.
    pub fn run(&mut self, seconds: u64) {
        for _ in 0..2 * seconds {
            self.pass(475);
            self.scan_without(&[]);
        }
    }

    fn events(&self) -> impl Iterator<Item = Event<'_>> {
        self.records.iter().map(|record| Event::decode(record).unwrap())
    }

    pub fn shipped(&self) -> Vec<Generation> {
        let is_listing = |record: &Vec<u8>| matches!(Event::decode(record), Ok(Event::Listing(_)));
        let last = self.records.iter().rposition(is_listing).unwrap_or(0);
        let mut generations = Vec::new();
        for record in &self.records[last..] {
            recovery::apply(&mut generations, Event::decode(record).unwrap());
        }
        generations
    }

    pub fn restart(&mut self) {
        self.scanner = Scanner::new(&self.directory.path().join("root"), self.shipped(), self.now);
    }

    pub fn tail(&self, name: &str) -> Tail {
        let mut filter = LogFilter::new(name);
        let mut tail = Tail::default();
        for event in self.events() {
            match filter.pass(event) {
                Ok(bytes) => tail.text += &String::from_utf8_lossy(bytes),
                Err(_) => tail.lost_at = tail.lost_at.or(Some(tail.text.len())),
            }
        }
        tail
    }

    /// The files of a new mirror of all that has been sent.
    pub fn mirrored(&self) -> BTreeMap<PathBuf, Vec<u8>> {
        let directory = tempfile::tempdir().unwrap();
        let mut mirror = MirrorFiles::open(directory.path(), Removals::default()).unwrap();
        for event in self.events() {
            match event {
                Event::Data { generation, offset, bytes, .. } => {
                    mirror.write(generation, offset, bytes, 0).unwrap()
                }
                Event::Listing(generations) => mirror.arrange(generations, 0).unwrap(),
                Event::Loss { .. } => {}
            }
            assert_eq!(mirror.partial(), 0, "a mirror lacks bytes");
        }
        assert!(!directory.path().join(PRIVATE).join("kept").exists());
        tree(directory.path())
    }
}

pub fn tree(root: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let entries = ["", "in"].into_iter().flat_map(|inner| fs::read_dir(root.join(inner))).flatten().flatten();
    entries
        .filter_map(|entry| {
            Some((entry.path().strip_prefix(root).ok()?.to_owned(), fs::read(entry.path()).ok()?))
        })
        .collect()
}
