//! Random sequences of what happens to files, against a plain model: a log is the lines that were written to it.

use super::rig::{Rig, tree};
use crate::log::FILE_WAIT;
use flate2::{Compression, write::GzEncoder};
use std::{fs, io::Write, os::unix::fs::MetadataExt, time::Instant};

#[derive(Default)]
struct File {
    is_gzip: bool,
    /// Its name while it is away from its own.
    away: Option<String>,
    unreadable_since: Option<Instant>,
}

#[derive(Default)]
struct Log {
    name: &'static str,
    /// The current file, and then the rotated ones, newest first.
    files: Vec<File>,
    written: String,
    /// Where the current file begins in that.
    current_at: usize,
    /// Something has happened after which the shipper cannot know that it has every byte.
    may_lose: bool,
    /// The shipper has the current file open.
    is_held: bool,
    /// A file has been away since the shipper last listed all of them.
    is_unsettled: bool,
}

impl Log {
    fn path(&self, at: usize) -> String {
        match at {
            0 => self.name.into(),
            _ => format!("{}.{at}{}", self.name, if self.files[at].is_gzip { ".gz" } else { "" }),
        }
    }
}

struct World {
    rig: Rig,
    rng: fastrand::Rng,
    logs: [Log; 2],
    /// Each line is a KiB long, so every file is known by its content alone.
    has_long_lines: bool,
    /// The second log's directory.
    is_directory_away: bool,
    directory_mode: Option<u32>,
    steps: u32,
    story: Vec<String>,
}

fn gzip(bytes: Vec<u8>) -> Vec<u8> {
    let mut archive = GzEncoder::new(Vec::new(), Compression::fast());
    archive.write_all(&bytes).unwrap();
    archive.finish().unwrap()
}

impl World {
    fn new(seed: u64) -> Self {
        let log = |name| Log { name, files: vec![File::default()], ..Log::default() };
        let mut world = Self {
            rig: Rig::new(),
            rng: fastrand::Rng::with_seed(seed),
            logs: ["a.log", "in/b.log"].map(log),
            has_long_lines: seed.is_multiple_of(2),
            is_directory_away: false,
            directory_mode: None,
            steps: 0,
            story: Vec::new(),
        };
        (0..2).for_each(|log| world.append(log));
        world.scan();
        world
    }

    /// How much of a file the stream has, if it lists the file where it is.
    fn shipped(&self, log: usize, at: usize) -> Option<(u64, u64)> {
        let path = self.logs[log].path(at);
        let found = self.rig.path(&path).metadata().ok()?;
        let created_ns = found.created().ok().map(crate::listing::nanoseconds);
        let generation = self.rig.shipped().into_iter().find(|generation| {
            generation.path.as_ref() == Some(&path)
                && (generation.inode, generation.created_ns) == (found.ino(), created_ns)
                && !generation.is_missing
        })?;
        Some((generation.len, found.len()))
    }

    fn is_all_shipped(&self, log: usize, at: usize) -> bool {
        self.shipped(log, at).is_some_and(|(shipped, len)| shipped == len)
    }

    fn has_seen_current(&self, log: usize) -> bool {
        let Log { name, written, current_at, .. } = &self.logs[log];
        let first = written[*current_at..].lines().next();
        self.shipped(log, 0).is_some() && first.is_some_and(|line| self.rig.tail(name).text.contains(line))
    }

    fn step(&mut self) {
        let log = self.rng.usize(..2);
        let at = if self.rng.bool() { 0 } else { self.rng.usize(..self.logs[log].files.len()) };
        let is_there = !(log == 1 && self.is_directory_away);
        let is_current_there = is_there && self.logs[log].files[0].away.is_none();
        self.steps += 1;
        match self.rng.u32(..100) {
            0..20 if is_there => self.append(log),
            20..32 if is_current_there => self.rotate(log),
            32..37 if is_there && at > 0 => self.compress(log, at),
            37..45 if is_there => self.move_away(log, at),
            45..55 if is_there => (0..self.logs[log].files.len()).for_each(|at| self.bring_back(log, at)),
            55..58 if !is_there || self.has_seen_current(1) => self.move_directory(),
            58..61 => self.logs[log].files[at].unreadable_since = Some(self.rig.now.instant),
            61..66 => self.logs[log].files.iter_mut().for_each(|file| file.unreadable_since = None),
            66..70 => self.directory_mode = [Some(0), Some(0o400), None, None][self.rng.usize(..4)],
            70 if is_current_there && self.has_seen_current(log) => self.destroy(log),
            71..73 if is_there => self.expire(log),
            73..77 => self.restart(),
            77..79 => self.crash(),
            _ => self.scan(),
        }
    }

    fn append(&mut self, log: usize) {
        let padding = if self.has_long_lines { "x".repeat(1024) } else { String::new() };
        let log = &mut self.logs[log];
        let line = format!("{:05} {}{padding}\n", log.written.lines().count(), log.name);
        let path = log.files[0].away.as_deref().unwrap_or(log.name);
        self.rig.append(path, &line);
        log.written += &line;
        self.story.push(format!("append {} to {path}", &line[..5]));
    }

    fn rotate(&mut self, index: usize) {
        let by_copy = self.rng.bool() && (self.has_long_lines || !self.logs[index].is_unsettled);
        let log = &mut self.logs[index];
        let before: Vec<String> = (0..log.files.len()).map(|at| log.path(at)).collect();
        log.files.insert(0, File::default());
        for at in (usize::from(by_copy)..before.len()).rev().filter(|at| log.files[at + 1].away.is_none()) {
            self.rig.rename(&before[at], &log.path(at + 1));
        }
        if by_copy {
            self.rig.append(&log.path(1), &log.written[log.current_at..]);
        }
        self.rig.truncate(log.name);
        log.current_at = log.written.len();
        log.is_held = false;
        self.story.push(format!("rotate {}, by copy: {by_copy}", log.name));
    }

    fn compress(&mut self, index: usize, at: usize) {
        // Nothing shows which archive was made of a file that the shipper last saw empty.
        let name = self.logs[index].name;
        let was_empty =
            self.rig.shipped().iter().any(|file| file.origin == name && file.len == 0 && file.path.is_some());
        let log = &mut self.logs[index];
        if !log.files[at].is_gzip
            && log.files[at].away.is_none()
            && (self.has_long_lines || !log.is_unsettled)
        {
            let plain = log.path(at);
            log.files[at].is_gzip = true;
            log.may_lose |= was_empty;
            self.rig.convert(&plain, &log.path(at), gzip);
            self.story.push(format!("compress {plain}"));
        }
    }

    fn relocate(&mut self, from: &str, to: &str) {
        let by_copy = self.has_long_lines && self.rng.bool();
        if by_copy {
            self.rig.convert(from, to, |bytes| bytes)
        } else {
            self.rig.rename(from, to)
        }
        self.story.push(format!("move {from} to {to}, by copy: {by_copy}"));
    }

    fn move_away(&mut self, log: usize, at: usize) {
        // Nobody can tell that a file is missing that was never seen.
        let is_known = |at| if at == 0 { self.has_seen_current(log) } else { self.is_all_shipped(log, at) };
        if self.logs[log].files[at].away.is_none() && is_known(at) && is_known(0) {
            let away = format!("{}away{}", if self.rng.bool() { "../" } else { "" }, self.steps);
            self.relocate(&self.logs[log].path(at), &away);
            self.logs[log].files[at].away = Some(away);
            self.logs[log].is_unsettled = true;
        }
    }

    fn bring_back(&mut self, log: usize, at: usize) {
        if let Some(away) = self.logs[log].files[at].away.take() {
            self.relocate(&away, &self.logs[log].path(at));
        }
    }

    fn move_directory(&mut self) {
        let [from, to] = if self.is_directory_away { ["../in", "in"] } else { ["in", "../in"] };
        self.rig.rename(from, to);
        self.is_directory_away = !self.is_directory_away;
        self.logs[1].is_unsettled = true;
        self.story.push(format!("move {from} to {to}"));
    }

    fn destroy(&mut self, log: usize) {
        let log = &mut self.logs[log];
        let is_removed = self.rng.bool();
        if is_removed {
            self.rig.remove(log.name);
        }
        self.rig.truncate(log.name);
        log.current_at = log.written.len();
        log.may_lose = true;
        self.story.push(format!("empty {}, by removal: {is_removed}", log.name));
    }

    fn expire(&mut self, log: usize) {
        let at = self.logs[log].files.len() - 1;
        if at > 0 && self.is_all_shipped(log, at) && self.has_seen_current(log) {
            self.rig.remove(&self.logs[log].path(at));
            self.story.push(format!("remove {}", self.logs[log].path(at)));
            self.logs[log].files.pop();
        }
    }

    fn restart(&mut self) {
        self.rig.restart();
        self.logs.iter_mut().for_each(|log| log.is_held = false);
        self.story.push("restart".into());
    }

    /// The last records of a scan never reach the stream.
    fn crash(&mut self) {
        let before = self.rig.records.len();
        let unsettled = self.logs.each_ref().map(|log| log.is_unsettled);
        self.scan();
        self.logs.iter_mut().zip(unsettled).for_each(|(log, was)| log.is_unsettled = was);
        let kept = self.rng.usize(before..=self.rig.records.len());
        self.story.push(format!("keep {} of {} records", kept - before, self.rig.records.len() - before));
        self.rig.records.truncate(kept);
        self.restart();
    }

    fn scan(&mut self) {
        let pause = [0, 0, 400, 400, 400, 2000, 6000][self.rng.usize(..7)];
        self.rig.pass(pause);
        let mut unreadable = Vec::new();
        for (index, log) in self.logs.iter_mut().enumerate() {
            let is_there = !(index == 1 && self.is_directory_away);
            log.may_lose |= !log.is_held && (!is_there || log.files[0].away.is_some());
            for at in (0..log.files.len()).filter(|_| is_there) {
                if let File { unreadable_since: Some(since), away: None, .. } = log.files[at] {
                    log.may_lose |= self.rig.now.instant - since > FILE_WAIT / 2;
                    unreadable.push((log.path(at), 0));
                }
            }
        }
        unreadable
            .extend(self.directory_mode.filter(|_| !self.is_directory_away).map(|mode| ("in".into(), mode)));
        self.rig.scan_without(&unreadable);
        self.story.push(format!("scan after {pause} ms, without {unreadable:?}"));
        for log in 0..2 {
            if unreadable.is_empty() && self.has_seen_current(log) {
                self.logs[log].is_held = true;
                self.logs[log].is_unsettled &=
                    !(0..self.logs[log].files.len()).all(|at| self.is_all_shipped(log, at));
            }
        }
    }

    /// Returns how many logs came with no error.
    fn finish(mut self, seed: u64) -> usize {
        if self.is_directory_away {
            self.move_directory();
        }
        for log in 0..2 {
            (0..self.logs[log].files.len()).for_each(|at| self.bring_back(log, at));
        }
        self.rig.run(6);
        let story = format!("seed {seed}:\n{}", self.story.join("\n"));
        let mut whole = 0;
        for Log { name, written, may_lose, .. } in &self.logs {
            let tail = self.rig.tail(name);
            let numbers: Vec<&str> = tail.text.lines().map(|line| line.get(..5).unwrap_or(line)).collect();
            let got = format!("{name} gave {numbers:?}, with an error at {:?}; {story}", tail.lost_at);
            match tail.lost_at {
                None => assert!(tail.text == *written, "{got}"),
                Some(at) => {
                    assert!(*may_lose, "the error is false: {got}");
                    assert!(written.starts_with(&tail.text[..at]), "the error is late: {got}");
                    let mut once = numbers.clone();
                    once.sort_unstable();
                    once.dedup();
                    // Nothing ties a late copy of a short file to the file that was given up for lost.
                    assert!(once.len() == numbers.len() || !self.has_long_lines, "{got}");
                }
            }
            whole += usize::from(tail.lost_at.is_none());
        }
        let root = fs::canonicalize(self.rig.path("")).unwrap();
        assert!(self.rig.mirrored() == tree(&root), "the mirror differs; {story}");
        whole
    }
}

/// `TAILCAST_FILE_SEEDS=FIRST..END` tries others.
#[test]
fn every_byte_comes_once_and_in_order_or_there_is_a_true_error() {
    let chosen = std::env::var("TAILCAST_FILE_SEEDS").unwrap_or("0..300".into());
    let (first, end) = chosen.split_once("..").unwrap();
    let seeds = first.parse().unwrap()..end.parse().unwrap();
    let run = |seed| {
        let mut world = World::new(seed);
        (0..10 + seed % 70).for_each(|_| world.step());
        world.finish(seed)
    };
    let whole: usize = seeds.clone().map(run).sum();
    let logs = 2 * seeds.count();
    assert!(logs < 100 || whole > logs * 3 / 4, "only {whole} of {logs} logs came whole");
}
