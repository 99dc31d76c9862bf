//! Takes entries from any thread, and has a thread of its own write them.
//!
//! Changes and refusals have a queue and a file each, so that no flood of refusals can push a change out.

use super::rotating_file::RotatingFile;
use crate::lock::lock;
use serde::Serialize;
use std::{
    collections::BTreeMap,
    net::IpAddr,
    path::Path,
    sync::{Arc, Condvar, Mutex, PoisonError},
    time::{Duration, Instant, SystemTime},
};
use tailcast_trust::{Actor, Denial};

const FORMAT: u32 = 1;
const FILE_BYTES: u64 = 16 << 20;
/// Of a text, which may have a client's words in it.
const MAX_CHARS: usize = 1000;
const MAX_QUEUED: usize = 65_536;
/// In each period a refusal is written once, and then once more with the number of its repeats.
const PERIOD: Duration = Duration::from_secs(10);
/// Different refusals in a period. More are only counted.
const MAX_REFUSALS: usize = 1000;
/// The writer looks this often for what it could not write, and for the end of the period.
const LOOK_EVERY: Duration = Duration::from_secs(1);

#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord, Serialize)]
struct Event {
    who: Option<String>,
    key: Option<String>,
    from: Option<IpAddr>,
    action: String,
    error: Option<String>,
}

impl Event {
    fn new(actor: &Actor, action: &str, error: Option<&str>) -> Self {
        let cut = |text: &str| text.chars().take(MAX_CHARS).collect();
        Self {
            who: actor.holder.as_ref().map(ToString::to_string),
            key: actor.holder.as_ref().map(|holder| holder.key.to_string()),
            from: actor.address,
            action: cut(action),
            error: error.map(cut),
        }
    }

    /// It stands for the entries that there was no room for.
    fn overflow() -> Self {
        Self { action: "(entries that were too many to list)".into(), ..Self::default() }
    }
}

#[derive(Serialize)]
struct Entry {
    format: u32,
    time: String,
    #[serde(flatten)]
    event: Event,
    count: u64,
}

#[derive(Default)]
struct Queue {
    entries: Vec<(SystemTime, Event, u64)>,
    dropped: u64,
}

impl Queue {
    fn push(&mut self, event: Event, count: u64) {
        match self.entries.len() < MAX_QUEUED {
            true => self.entries.push((SystemTime::now(), event, count)),
            false => self.dropped += count,
        }
    }

    /// Returns how many entries the file had no room for.
    fn write(self, file: &mut RotatingFile) -> u64 {
        let overflow = (self.dropped > 0).then(|| (SystemTime::now(), Event::overflow(), self.dropped));
        let dropped = self.entries.into_iter().chain(overflow).map(|(time, event, count)| {
            let time = humantime::format_rfc3339_millis(time).to_string();
            let line =
                serde_json::to_string(&Entry { format: FORMAT, time, event, count }).unwrap_or_default();
            if file.push(&line) { 0 } else { count }
        });
        dropped.sum()
    }
}

#[derive(Default)]
struct State {
    changes: Queue,
    refusals: Queue,
    /// The refusals of this period, and how often each has come again.
    repeats: BTreeMap<Event, u64>,
    problem: Option<String>,
    is_closing: bool,
}

impl State {
    fn end_period(&mut self) {
        for (event, count) in std::mem::take(&mut self.repeats).into_iter().filter(|(_, count)| *count > 0) {
            self.refusals.push(event, count);
        }
    }
}

/// The default writes nothing.
#[derive(Default)]
pub struct Audit {
    state: Mutex<State>,
    has_work: Condvar,
    writer: Mutex<Option<std::thread::JoinHandle<()>>>,
}

impl Audit {
    /// `data` is the node's own directory.
    pub fn start(data: &Path) -> std::io::Result<Arc<Self>> {
        let audit = Arc::new(Self::default());
        let directory = data.join("audit");
        let shared = audit.clone();
        let writer =
            std::thread::Builder::new().name("audit".into()).spawn(move || shared.write(&directory))?;
        *lock(&audit.writer) = Some(writer);
        Ok(audit)
    }

    /// An administrative change that was allowed, with its error if it has then failed.
    pub fn change(&self, actor: &Actor, action: &str, error: Option<&str>) {
        lock(&self.state).changes.push(Event::new(actor, action, error), 1);
        self.has_work.notify_one();
    }

    /// It waits for no I/O, so a loop may call it.
    pub fn refusal(&self, Denial { actor, action, reason }: &Denial) {
        let event = Event::new(actor, action, Some(reason));
        let state = &mut *lock(&self.state);
        let is_full = state.repeats.len() >= MAX_REFUSALS;
        match state.repeats.get_mut(&event) {
            Some(count) => *count += 1,
            None if is_full => *state.repeats.entry(Event::overflow()).or_default() += 1,
            None => {
                state.repeats.insert(event.clone(), 0);
                state.refusals.push(event, 1);
                self.has_work.notify_one();
            }
        }
    }

    pub fn problem(&self) -> Option<String> {
        lock(&self.state).problem.clone()
    }

    /// Writes what is left. It blocks.
    pub fn close(&self) {
        lock(&self.state).is_closing = true;
        self.has_work.notify_one();
        lock(&self.writer).take().map(std::thread::JoinHandle::join);
    }

    fn write(&self, directory: &Path) {
        let mut files =
            ["changes.log", "refusals.log"].map(|name| RotatingFile::new(directory.join(name), FILE_BYTES));
        let mut period_began = Instant::now();
        loop {
            let is_idle = |state: &mut State| {
                state.changes.entries.is_empty() && state.refusals.entries.is_empty() && !state.is_closing
            };
            let waited = self.has_work.wait_timeout_while(lock(&self.state), LOOK_EVERY, is_idle);
            let mut state = waited.unwrap_or_else(PoisonError::into_inner).0;
            let is_closing = state.is_closing;
            if is_closing || period_began.elapsed() >= PERIOD {
                period_began = Instant::now();
                state.end_period();
            }
            let changes = std::mem::take(&mut state.changes);
            let refusals = std::mem::take(&mut state.refusals);
            drop(state);
            let dropped = [changes.write(&mut files[0]), refusals.write(&mut files[1])];
            let failure = files.each_mut().map(RotatingFile::flush).into_iter().find_map(Result::err);
            let mut state = lock(&self.state);
            state.changes.dropped += dropped[0];
            state.refusals.dropped += dropped[1];
            state.problem = failure.map(|error| {
                format!("cannot write the audit log in {}: {error}; free some space, and let the node write there", directory.display())
            });
            if is_closing {
                return;
            }
        }
    }
}
