//! Reading a plain file that `tailcast ship` sends.

use crate::{Consumer, ConsumerOptions, Error, ErrorKind, Record, context::Context, remedy::Remedy};
use futures_util::{Stream, stream};
use std::{
    collections::HashMap,
    fmt, io,
    pin::Pin,
    task::{self, Poll, ready},
};
use tailcast_proto::files::Event;
use tokio::io::{AsyncRead, ReadBuf};

/// All that has been written under one name, in order and across rotations, as `tail -F` would give it.
///
/// If the shipper may have missed some, a read fails unless the options skip gaps. An error carries an [`Error`].
pub struct FileReader {
    pieces: Pin<Box<dyn Stream<Item = Result<Vec<u8>, Error>> + Send>>,
    piece: io::Cursor<Vec<u8>>,
}

struct Log {
    consumer: Consumer,
    stream: String,
    skips_gaps: bool,
    filter: LogFilter,
}

/// Picks the bytes of one log out of a stream's events.
pub struct LogFilter {
    name: String,
    /// How far each generation has been handed out. A shipper that has crashed may send some bytes twice.
    ends: HashMap<u64, u64>,
    /// Whether the stream has shown the name. That is an error only once it has ended.
    is_known: bool,
    /// The first name of the file that rotation has given this one.
    written_as: Option<String>,
}

impl FileReader {
    pub(crate) async fn open(
        context: &Context,
        stream: &str,
        name: &str,
        options: ConsumerOptions,
    ) -> Result<Self, Error> {
        let skips_gaps = options.skips_gaps;
        let consumer = Consumer::open(context, &[stream], options.shards([0]), false).await?;
        let log = Log { consumer, stream: stream.into(), skips_gaps, filter: LogFilter::new(name) };
        let pieces = stream::unfold(log, |mut log| async { Some((log.next().await.transpose()?, log)) });
        Ok(Self { pieces: Box::pin(futures_util::StreamExt::fuse(pieces)), piece: io::Cursor::default() })
    }
}

/// The event in a record of a shipped stream.
pub fn event<'a>(record: &Record<'a>) -> Result<Event<'a>, Error> {
    Event::decode(record.value).map_err(|_| {
        let text = format!(
            "record {} of stream {} is not from `tailcast ship`, or is from a newer one; \
             to ship files, give it a stream of its own, and to read records, use `tailcast consume {1}`",
            record.sequence, record.stream
        );
        Error::new(ErrorKind::Refused, text)
    })
}

impl LogFilter {
    /// `name` is the log's path in the shipped directory.
    pub fn new(name: &str) -> Self {
        Self { name: name.into(), ends: HashMap::new(), is_known: false, written_as: None }
    }

    /// The log's next bytes in `event`, which are often none, or the loss that it reports.
    pub fn pass<'a>(&mut self, event: Event<'a>) -> Result<&'a [u8], &'a str> {
        match event {
            Event::Data { generation, offset, log, origin, bytes, .. }
                if [log, origin].contains(&&*self.name) =>
            {
                let end = self.ends.entry(generation).or_default();
                let new = bytes.get(end.saturating_sub(offset) as usize..).unwrap_or_default();
                *end = (*end).max(offset + bytes.len() as u64);
                self.is_known = true;
                return Ok(new);
            }
            Event::Listing(generations) => {
                self.is_known |= generations.iter().any(|generation| generation.origin == self.name);
                self.ends.retain(|id, _| generations.iter().any(|generation| generation.id == *id));
                let renamed =
                    generations.into_iter().find(|generation| generation.path.as_ref() == Some(&self.name));
                self.written_as = renamed.map(|generation| generation.origin);
            }
            Event::Loss { log, text } if log == self.name => return Err(text),
            _ => {}
        }
        Ok(&[])
    }
}

impl Log {
    async fn next(&mut self) -> Result<Option<Vec<u8>>, Error> {
        while let Some(record) = self.consumer.next().await? {
            match self.filter.pass(event(&record)?) {
                Ok([]) => {}
                Ok(bytes) => return Ok(Some(bytes.into())),
                Err(loss) if self.skips_gaps => tracing::warn!("{}", loss.escape_debug()),
                Err(loss) => {
                    let text = format!("{}; to go on, {}", loss.escape_debug(), Remedy::SkipGaps);
                    return Err(Error::new(ErrorKind::Gap, text));
                }
            }
        }
        if std::mem::replace(&mut self.filter.is_known, true) {
            return Ok(None);
        }
        let name = &self.filter.name;
        let text = match &self.filter.written_as {
            Some(origin) => format!("{name:?} was written as {origin:?}; read it under that name"),
            None => format!(
                "no file {name:?} was found in the stream; {}",
                Remedy::ListFiles { stream: &self.stream }
            ),
        };
        Err(Error::new(ErrorKind::InvalidInput, text))
    }
}

impl AsyncRead for FileReader {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut task::Context<'_>,
        out: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.piece.position() == self.piece.get_ref().len() as u64 && out.remaining() > 0 {
            let piece =
                ready!(self.pieces.as_mut().poll_next(context)).transpose().map_err(io::Error::other)?;
            self.piece = io::Cursor::new(piece.unwrap_or_default());
        }
        Pin::new(&mut self.piece).poll_read(context, out)
    }
}

impl fmt::Debug for FileReader {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("FileReader").finish_non_exhaustive()
    }
}
