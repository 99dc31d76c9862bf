//! Scans a directory again and again, and sends what is new.

use crate::{recover, scan::Moment, scanner::Scanner};
use anyhow::{Context, Result, bail, ensure};
use std::{
    fs::{File, TryLockError},
    path::Path,
    time::{Duration, Instant},
};
use tailcast_client::{
    Error, ErrorKind,
    blocking::{Client, Producer, Receipt},
    internal,
};
use tailcast_proto::files::Event;

const PAUSE: Duration = Duration::from_millis(25);

pub struct Shipper {
    scanner: Scanner,
    producer: Producer,
    sent: u64,
    /// The last record's receipt.
    last: Option<Receipt>,
    /// How many records of the stream are not this shipper's, as of its first acknowledgement.
    foreign: Option<u64>,
    has_warned: bool,
    _lock: File,
}

impl Shipper {
    pub fn open(client: &Client, stream: &str, root: &Path) -> Result<Self> {
        let shown = root.display();
        let lock = File::open(root).with_context(|| format!("cannot open the directory {shown}"))?;
        ensure!(lock.metadata()?.is_dir(), "{shown} is no directory; name the directory that it is in");
        if let Err(TryLockError::WouldBlock) = lock.try_lock() {
            bail!("{shown} is being shipped already; stop the other shipper");
        }
        let producer = internal::strict_producer(client, stream, 0)?;
        let scanner = Scanner::new(root, recover(client, stream)?, Moment::now());
        Ok(Self { scanner, producer, sent: 0, last: None, foreign: None, has_warned: false, _lock: lock })
    }

    /// Whether it has had to leave out regular files or directories.
    pub fn has_left_out(&self) -> bool {
        self.scanner.has_left_out()
    }

    /// If `run` has failed because the stream has lost records, the cluster at which a new shipper can go on. That one
    /// learns from the stream what is left, and so ships the rest again.
    pub fn source_after_loss(&self, error: &anyhow::Error) -> Option<Client> {
        let is_loss = error.downcast_ref::<Error>().is_some_and(|error| error.kind() == ErrorKind::Forked);
        is_loss.then(|| internal::source_of(&self.producer))
    }

    /// Without `follow`, returns once all that the directory had is durable. `progress` gets the size of each piece.
    pub fn run(&mut self, follow: bool, mut progress: impl FnMut(u64)) -> Result<()> {
        loop {
            let began = Instant::now();
            let listing = self.scanner.list()?;
            // A large directory takes no more than a fifth of a core.
            let pause = PAUSE.max(4 * began.elapsed());
            let mut sink = |event: Event<'_>| {
                match &event {
                    Event::Data { bytes, .. } => progress(bytes.len() as u64),
                    Event::Loss { text, .. } => tracing::warn!("{}", text.escape_debug()),
                    Event::Listing(_) => {}
                }
                self.last = Some(self.producer.send_to(0, &event.encode())?);
                self.sent += 1;
                Ok(())
            };
            let is_unfinished = self.scanner.ship(&listing, Moment::now(), follow, &mut sink)?;
            if !follow && !is_unfinished {
                return Ok(self.producer.flush()?);
            }
            internal::check_producer(&self.producer)?;
            std::thread::sleep(pause);
            self.check_receipt()?;
        }
    }

    fn check_receipt(&mut self) -> Result<()> {
        let Some(receipt) = self.last.take_if(|receipt| receipt.is_settled()) else { return Ok(()) };
        let foreign = (receipt.durable()?.sequence + 1).saturating_sub(self.sent);
        if foreign > *self.foreign.get_or_insert(foreign) && !std::mem::replace(&mut self.has_warned, true) {
            tracing::warn!(
                "another program writes to this stream too, so mirrors will lack files; give each shipper a stream of its own"
            );
        }
        Ok(())
    }
}
