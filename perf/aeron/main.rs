//! Same-host fan-out over Aeron IPC. It prints records a second over all consumers, which check each record in place.
//!
//! - `backlog CONSUMERS BYTES RECORDS MILLISECONDS` publishes a backlog, and then times the consumers, on a thread for
//!   each core. It does so again and again for that long.
//! - `live CONSUMERS BYTES BURSTS` publishes while they read, in several processes.

#[path = "../src/load/live.rs"]
mod live;
#[allow(dead_code, reason = "only records of a given size are used")]
#[path = "../src/load/record.rs"]
mod record;

use anyhow::{Context, Result, bail, ensure};
use rusteron_media_driver::{
    Aeron, AeronContext, AeronSubscription, Handlers, IntoCString, bindings::aeron_threading_mode_t,
    testing::EmbeddedDriver,
};
use std::{
    ffi::CStr,
    ops::Range,
    process::Command,
    sync::mpsc,
    thread,
    time::{Duration, Instant},
};

/// Half of a term may be unread, and holds the backlog.
const CHANNEL: &CStr = c"aeron:ipc?term-length=64m|sparse=false";
const STREAM: i32 = 1;
/// As much as one of Tailcast's consumers reads in its turn.
const POLL_BYTES: usize = 256_000;
/// With more processes than cores, one that finds nothing gives way, and sleeps after this many turns.
const IDLE_YIELDS: u32 = 10;
const IDLE_SLEEP: Duration = Duration::from_micros(100);
const DIRECTORY: &str = "TAILCAST_AERON_DIRECTORY";
const TIMEOUT: Duration = Duration::from_secs(30);

fn connect(directory: &str) -> Result<Aeron> {
    let context = AeronContext::new()?;
    context.set_dir(&directory.into_c_string())?;
    context.set_pre_touch_mapped_memory(true)?;
    let client = Aeron::new(&context)?;
    client.start()?;
    Ok(client)
}

fn until(mut is_done: impl FnMut() -> Result<bool>) -> Result<()> {
    let began = Instant::now();
    while !is_done()? {
        ensure!(began.elapsed() < TIMEOUT, "Aeron has stalled");
    }
    Ok(())
}

struct Crowd {
    subscriptions: Vec<AeronSubscription>,
    counts: Vec<u64>,
    record_bytes: usize,
    _client: Aeron,
}

impl Crowd {
    fn subscribe(directory: &str, consumers: u64, record_bytes: usize) -> Result<Self> {
        let client = connect(directory)?;
        let subscribe = |_| client.add_subscription(CHANNEL, STREAM, Handlers::NONE, Handlers::NONE, TIMEOUT);
        let subscriptions = (0..consumers).map(subscribe).collect::<Result<Vec<_>, _>>()?;
        until(|| Ok(subscriptions.iter().all(AeronSubscription::is_connected)))?;
        Ok(Self { counts: vec![0; subscriptions.len()], subscriptions, record_bytes, _client: client })
    }

    /// Returns once each has had this many in all. They take turns, as Tailcast's do.
    fn reach(&mut self, records: u64) -> Result<()> {
        let mut idle_turns = 0;
        until(|| {
            let mut is_right = true;
            idle_turns += 1;
            for (subscription, count) in self.subscriptions.iter().zip(&mut self.counts) {
                let check = |bytes: &[u8], _| {
                    is_right &= record::check_sized(bytes, self.record_bytes, (0, *count)).is_ok();
                    *count += 1;
                };
                if subscription.poll_fn(check, POLL_BYTES / self.record_bytes)? > 0 {
                    idle_turns = 0;
                }
            }
            ensure!(is_right, "Aeron has delivered a wrong record");
            let is_done = self.counts.iter().all(|count| *count >= records);
            match idle_turns {
                _ if is_done => {}
                0 => {}
                1..=IDLE_YIELDS => thread::yield_now(),
                _ => thread::sleep(IDLE_SLEEP),
            }
            Ok(is_done)
        })
    }
}

/// Gives `work` the driver's directory, and a way to publish records by their numbers.
fn with_publication(
    record_bytes: usize,
    work: impl FnOnce(&str, &mut dyn FnMut(Range<u64>) -> Result<()>) -> Result<f64>,
) -> Result<f64> {
    let driver = EmbeddedDriver::launch_with(|context| {
        context.set_threading_mode(aeron_threading_mode_t::AERON_THREADING_MODE_SHARED).map(drop)
    })?;
    let client = connect(driver.dir())?;
    let publication = client.add_exclusive_publication(CHANNEL, STREAM, TIMEOUT)?;
    let mut bytes = Vec::new();
    work(driver.dir(), &mut |numbers| {
        for number in numbers {
            bytes.clear();
            record::put_sized(&mut bytes, record_bytes, (0, number), 0);
            if publication.offer(&bytes).is_err() {
                until(|| Ok(publication.offer(&bytes).is_ok()))?;
            }
        }
        Ok(())
    })
}

fn backlog(consumers: u64, record_bytes: usize, records: u64, least: Duration) -> Result<f64> {
    let threads = thread::available_parallelism()?.get() as u64;
    with_publication(record_bytes, |directory, publish| {
        thread::scope(|scope| {
            // Each answers once it has subscribed, and again after each pass that it is told of.
            let spawn = |thread: u64| {
                let (begin, passes) = mpsc::channel();
                let (done, ended) = mpsc::channel();
                let consume = move || {
                    let mut crowd =
                        Crowd::subscribe(directory, (consumers + thread) / threads, record_bytes)?;
                    done.send(())?;
                    passes
                        .into_iter()
                        .try_for_each(|records| anyhow::Ok(crowd.reach(records).map(|()| done.send(()))??))
                };
                scope.spawn(move || consume().inspect_err(|error| eprintln!("{error:#}")));
                (begin, ended)
            };
            let crowds: Vec<_> = (0..threads).map(spawn).collect();
            let await_all =
                || crowds.iter().try_for_each(|(_, ended)| ended.recv().context("a consumer has failed"));
            await_all()?;
            let mut spent = Duration::ZERO;
            let mut published = 0;
            while spent < least {
                publish(published..published + records)?;
                published += records;
                let began = Instant::now();
                crowds.iter().try_for_each(|(begin, _)| begin.send(published))?;
                await_all()?;
                spent += began.elapsed();
            }
            Ok((consumers * published) as f64 / spent.as_secs_f64())
        })
    })
}

fn at_live_tail(consumers: u64, record_bytes: usize, bursts: u64) -> Result<f64> {
    with_publication(record_bytes, |directory, publish| {
        let numbers =
            [consumers / live::PROCESSES, record_bytes as u64, bursts].map(|number| number.to_string());
        let mut follower = Command::new(std::env::current_exe()?);
        follower.arg("follow").args(numbers).env(DIRECTORY, directory);
        Ok(consumers as f64 * live::drive(&mut follower, record_bytes, bursts, publish)?)
    })
}

fn follow(consumers: u64, record_bytes: usize, bursts: u64) -> Result<()> {
    let mut crowd = Crowd::subscribe(&std::env::var(DIRECTORY)?, consumers, record_bytes)?;
    (0..=bursts).try_for_each(|burst| {
        crowd.reach(burst * live::burst_records(record_bytes)).and_then(|()| live::report())
    })
}

fn main() -> Result<()> {
    let work = std::env::args().nth(1).unwrap_or_default();
    let numbers = std::env::args().skip(2).map(|word| word.parse()).collect::<Result<Vec<u64>, _>>()?;
    let rate = match (work.as_str(), &numbers[..]) {
        ("backlog", &[consumers, bytes, records, ms]) => {
            backlog(consumers, bytes as usize, records, Duration::from_millis(ms))?
        }
        ("live", &[consumers, bytes, bursts]) => at_live_tail(consumers, bytes as usize, bursts)?,
        ("follow", &[consumers, bytes, bursts]) => return follow(consumers, bytes as usize, bursts),
        _ => bail!("run it through perf/run"),
    };
    println!("{rate}");
    Ok(())
}
