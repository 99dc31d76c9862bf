//! The structs of options, and their meaning to the Rust client.

use crate::{
    checkpoint::Checkpoint,
    handles,
    pointers::{Shards, Text},
    status::Failure,
};
use std::{
    ffi::OsStr,
    os::unix::ffi::OsStrExt,
    time::{Duration, UNIX_EPOCH},
};
use tailcast_client::{self as rust, Via, blocking};

/// As a timeout, waits for as long as it takes.
pub const TAILCAST_FOREVER: i64 = -1;

/// Starts at the oldest record kept.
pub const TAILCAST_START_OLDEST: u32 = 0;
/// Starts at the first record that arrives from now on.
pub const TAILCAST_START_END: u32 = 1;
/// Starts at the sequence `at`.
pub const TAILCAST_START_SEQUENCE: u32 = 2;
/// Starts at the time `at`, in nanoseconds since 1970.
pub const TAILCAST_START_TIME: u32 = 3;
/// Starts `at` records before the end.
pub const TAILCAST_START_LAST: u32 = 4;

/// Reads by the best path that works.
pub const TAILCAST_VIA_AUTO: u32 = 0;
/// Reads by shared memory, from a node or an agent on this host.
pub const TAILCAST_VIA_SHM: u32 = 1;
/// Reads from this host's agent.
pub const TAILCAST_VIA_AGENT: u32 = 2;
/// Reads by RDMA.
pub const TAILCAST_VIA_RDMA: u32 = 3;
/// Reads by UDP.
pub const TAILCAST_VIA_NET: u32 = 4;

/// The consumer ends at the heads that it finds when it opens.
pub const TAILCAST_NO_FOLLOW: u32 = 1;
/// Records that are no longer kept are passed over with a warning.
pub const TAILCAST_SKIP_GAPS: u32 = 2;
/// After a fork of the stream's history, the consumer goes back with a warning.
pub const TAILCAST_REWIND: u32 = 4;
/// The consumer never moves to another cluster.
pub const TAILCAST_NO_FAILOVER: u32 = 8;
/// A member of a group commits only in tailcast_consumer_commit.
pub const TAILCAST_MANUAL_COMMIT: u32 = 16;

/// Settings of a client. Begin with TAILCAST_OPTIONS_INIT. A field that is 0 or null has its default.
#[repr(C)]
pub struct ClientOptions {
    /// The size of this struct.
    size: usize,
    /// The path of a credential file.
    credential: Text,
    /// How long to retry through an outage: 30 seconds by default.
    retry_for_ms: u64,
    /// How long producers gather records before they send them: not at all by default, and a minute at most.
    linger_ms: u64,
}

/// Where to begin in a shard.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct Start {
    /// One of TAILCAST_START_*.
    kind: u32,
    /// A sequence, a time or a count, as the kind says.
    at: u64,
}

/// Settings of a consumer or a table. Begin with TAILCAST_OPTIONS_INIT. A field that is 0 or null has its default.
#[repr(C)]
pub struct ConsumerOptions {
    /// The size of this struct.
    size: usize,
    /// Where to begin in the shards that no checkpoint or group has a position in.
    start: Start,
    /// One of TAILCAST_VIA_*.
    via: u32,
    /// Any of TAILCAST_NO_FOLLOW, TAILCAST_SKIP_GAPS, TAILCAST_REWIND, TAILCAST_NO_FAILOVER and TAILCAST_MANUAL_COMMIT.
    flags: u32,
    /// The shards to read: all by default. A group chooses them itself.
    shards: Shards,
    /// A checkpoint to go on after. A group keeps its positions itself.
    resume: *const Checkpoint,
    /// The name under which the consumer's lag shows in the metrics.
    name: Text,
    /// The path of the agent's socket.
    agent_socket: Text,
    /// Caps what it reads: by default at 512 MiB a second, not counting shared memory.
    max_bytes_per_second: u64,
    /// How long after a member has died its shards go to the others: 10 seconds by default, from 1 to 1,800.
    session_timeout_ms: u64,
}

pub(crate) fn timeout(milliseconds: i64) -> Result<Option<Duration>, Failure> {
    match u64::try_from(milliseconds) {
        Ok(milliseconds) => Ok(Some(Duration::from_millis(milliseconds))),
        Err(_) if milliseconds == TAILCAST_FOREVER => Ok(None),
        Err(_) => Err(Failure::invalid(format!(
            "the timeout is {milliseconds}; use 0 or more, or TAILCAST_FOREVER"
        ))),
    }
}

pub(crate) fn check_flags(flags: u32, known: u32) -> Result<(), Failure> {
    match flags & !known {
        0 => Ok(()),
        unknown => Err(Failure::invalid(format!(
            "the flags {unknown:#x} are not known; set the struct to zero first"
        ))),
    }
}

fn check_size<T>(size: usize) -> Result<(), Failure> {
    if size == size_of::<T>() {
        return Ok(());
    }
    Err(Failure::invalid(format!(
        "the options have the size {size} and not {}; begin with TAILCAST_OPTIONS_INIT, and use a library that is as \
         new as the header",
        size_of::<T>()
    )))
}

fn unless_zero(milliseconds: u64) -> Option<Duration> {
    (milliseconds > 0).then(|| Duration::from_millis(milliseconds))
}

impl ClientOptions {
    pub(crate) fn apply(&self, mut client: blocking::Client) -> Result<blocking::Client, Failure> {
        check_size::<Self>(self.size)?;
        if let Some(path) = self.credential.optional_bytes() {
            client = client.credential(OsStr::from_bytes(path))?;
        }
        if let Some(limit) = unless_zero(self.retry_for_ms) {
            client = client.retry_for(limit);
        }
        Ok(client.linger(Duration::from_millis(self.linger_ms)))
    }
}

impl Start {
    pub(crate) fn get(self) -> Result<rust::Start, Failure> {
        Ok(match self.kind {
            TAILCAST_START_OLDEST => rust::Start::Oldest,
            TAILCAST_START_END => rust::Start::End,
            TAILCAST_START_SEQUENCE => rust::Start::Sequence(self.at),
            TAILCAST_START_TIME => rust::Start::Time(UNIX_EPOCH + Duration::from_nanos(self.at)),
            TAILCAST_START_LAST => rust::Start::Last(self.at),
            kind => {
                return Err(Failure::invalid(format!(
                    "{kind} is no kind of start; use one of TAILCAST_START_*"
                )));
            }
        })
    }
}

const PATHS: [(u32, Via); 5] = [
    (TAILCAST_VIA_AUTO, Via::Auto),
    (TAILCAST_VIA_SHM, Via::SharedMemory),
    (TAILCAST_VIA_AGENT, Via::Agent),
    (TAILCAST_VIA_RDMA, Via::Rdma),
    (TAILCAST_VIA_NET, Via::Network),
];

pub(crate) fn number_of(via: Via) -> u32 {
    PATHS.iter().find(|(_, known)| *known == via).map_or(TAILCAST_VIA_AUTO, |(number, _)| *number)
}

impl ConsumerOptions {
    fn has(&self, flag: u32) -> bool {
        self.flags & flag != 0
    }

    fn via(&self) -> Result<Via, Failure> {
        let via = PATHS.iter().find(|(number, _)| *number == self.via).map(|(_, via)| *via);
        via.ok_or_else(|| Failure::invalid(format!("{} is no path; use one of TAILCAST_VIA_*", self.via)))
    }

    pub(crate) fn for_consumer(given: Option<&Self>) -> Result<rust::ConsumerOptions, Failure> {
        let Some(given) = given else { return Ok(rust::ConsumerOptions::new()) };
        check_size::<Self>(given.size)?;
        let reading = TAILCAST_NO_FOLLOW | TAILCAST_SKIP_GAPS | TAILCAST_REWIND | TAILCAST_NO_FAILOVER;
        check_flags(given.flags, reading | TAILCAST_MANUAL_COMMIT)?;
        let mut options = rust::ConsumerOptions::new()
            .start(given.start.get()?)
            .via(given.via()?)
            .follow(!given.has(TAILCAST_NO_FOLLOW))
            .skip_gaps(given.has(TAILCAST_SKIP_GAPS))
            .rewind(given.has(TAILCAST_REWIND));
        if given.has(TAILCAST_NO_FAILOVER) {
            options = options.failover_after(None);
        }
        let shards = given.shards.get()?;
        if !shards.is_empty() {
            options = options.shards(shards.iter().copied());
        }
        if !given.resume.is_null() {
            options = options.resume(handles::get(given.resume)?.get().clone());
        }
        if let Some(name) = given.name.optional("consumer's name")? {
            options = options.name(name);
        }
        if let Some(path) = given.agent_socket.optional_bytes() {
            options = options.agent_socket(OsStr::from_bytes(path));
        }
        if given.max_bytes_per_second > 0 {
            options = options.max_bytes_per_second(given.max_bytes_per_second);
        }
        Ok(options)
    }

    pub(crate) fn for_group(given: Option<&Self>) -> Result<rust::GroupOptions, Failure> {
        let mut options = rust::GroupOptions::new().consumer(Self::for_consumer(given)?);
        if given.is_some_and(|given| given.has(TAILCAST_MANUAL_COMMIT)) {
            options = options.commit_every(None);
        }
        if let Some(limit) = given.and_then(|given| unless_zero(given.session_timeout_ms)) {
            options = options.session_timeout(limit);
        }
        Ok(options)
    }
}
