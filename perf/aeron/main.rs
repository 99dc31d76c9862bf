//! Same-host fan-out over Aeron IPC: `tailcast-aeron CONSUMERS RECORDS MILLISECONDS` prints records a second.
//!
//! Each pass publishes a backlog, and then times the consumers as they check it in place, on a thread per core.

#[path = "../src/load/record.rs"]
mod record;

use anyhow::{Context, Result, bail, ensure};
use rusteron_media_driver::{
    Aeron, AeronContext, AeronSubscription, Handlers, IntoCString, bindings::aeron_threading_mode_t,
    testing::EmbeddedDriver,
};
use std::{
    ffi::CStr,
    sync::mpsc,
    thread,
    time::{Duration, Instant},
};

/// Half of a term may be unread, and holds the backlog.
const CHANNEL: &CStr = c"aeron:ipc?term-length=64m|sparse=false";
const STREAM: i32 = 1;
const POLL_RECORDS: usize = 256;
const PATIENCE: Duration = Duration::from_secs(30);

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
        ensure!(began.elapsed() < PATIENCE, "Aeron has stalled");
    }
    Ok(())
}

/// The consumers take turns, as Tailcast's do.
fn read(subscriptions: &[AeronSubscription], records: u64) -> Result<()> {
    let mut counts = vec![0; subscriptions.len()];
    until(|| {
        let mut is_right = true;
        for (subscription, count) in subscriptions.iter().zip(&mut counts) {
            let check = |bytes: &[u8], _| {
                is_right &= record::check(bytes, 0, *count).is_ok();
                *count += 1;
            };
            subscription.poll_fn(check, POLL_RECORDS)?;
        }
        ensure!(is_right, "Aeron has delivered a wrong record");
        Ok(counts.iter().all(|count| *count == records))
    })
}

/// Answers once it has subscribed, and again after each pass that it is told of.
fn consume(directory: &str, count: u64, passes: mpsc::Receiver<u64>, done: &mpsc::Sender<()>) -> Result<()> {
    let client = connect(directory)?;
    let subscribe = |_| client.add_subscription(CHANNEL, STREAM, Handlers::NONE, Handlers::NONE, PATIENCE);
    let subscriptions = (0..count).map(subscribe).collect::<Result<Vec<_>, _>>()?;
    until(|| Ok(subscriptions.iter().all(AeronSubscription::is_connected)))?;
    done.send(())?;
    for records in passes {
        read(&subscriptions, records)?;
        done.send(())?;
    }
    Ok(())
}

fn main() -> Result<()> {
    let numbers = std::env::args().skip(1).map(|word| word.parse()).collect::<Result<Vec<u64>, _>>();
    let Ok(&[consumers, records, least_ms]) = numbers.as_deref() else {
        bail!("give the consumers, the records and the milliseconds")
    };
    let driver = EmbeddedDriver::launch_with(|context| {
        context.set_threading_mode(aeron_threading_mode_t::AERON_THREADING_MODE_SHARED).map(drop)
    })?;
    let (directory, threads) = (driver.dir(), thread::available_parallelism()?.get() as u64);
    let client = connect(directory)?;
    let publication = client.add_exclusive_publication(CHANNEL, STREAM, PATIENCE)?;
    thread::scope(|scope| {
        let spawn = |thread: u64| {
            let ((begin, passes), (done, ended)) = (mpsc::channel(), mpsc::channel());
            scope.spawn(move || {
                consume(directory, (consumers + thread) / threads, passes, &done)
                    .inspect_err(|error| eprintln!("{error:#}"))
            });
            (begin, ended)
        };
        let crowds: Vec<_> = (0..threads).map(spawn).collect();
        let await_all =
            || crowds.iter().try_for_each(|(_, ended)| ended.recv().context("a consumer has failed"));
        await_all()?;
        let (mut spent, mut delivered, mut bytes) = (Duration::ZERO, 0, Vec::new());
        while spent < Duration::from_millis(least_ms) {
            for number in 0..records {
                bytes.clear();
                record::put(&mut bytes, 0, number, 0);
                until(|| Ok(publication.offer(&bytes).is_ok()))?;
            }
            let began = Instant::now();
            crowds.iter().try_for_each(|(begin, _)| begin.send(records))?;
            await_all()?;
            (spent, delivered) = (spent + began.elapsed(), delivered + consumers * records);
        }
        println!("{}", delivered as f64 / spent.as_secs_f64());
        Ok(())
    })
}
