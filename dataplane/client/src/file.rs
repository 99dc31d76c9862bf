//! Reading a plain file that `tailcast ship` sends.

use crate::{Client, Consumer, ConsumerOptions, Error, ErrorKind};
use futures_util::{Stream, stream};
use std::{
    collections::HashMap,
    io,
    pin::Pin,
    task::{Context, Poll, ready},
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
    name: String,
    skips_gaps: bool,
    /// How far each life has been handed out. A shipper that has crashed may send some bytes twice.
    ends: HashMap<u64, u64>,
    /// Whether the stream has shown the name. That is an error only once it has ended.
    is_known: bool,
}

impl FileReader {
    pub(crate) async fn open(
        client: &Client,
        stream: &str,
        name: &str,
        options: ConsumerOptions,
    ) -> Result<Self, Error> {
        let (skips_gaps, consumer) =
            (options.skips_gaps, client.consumer(stream, options.shards([0])).await?);
        let log = Log { consumer, name: name.into(), skips_gaps, ends: HashMap::new(), is_known: false };
        let pieces = stream::unfold(log, |mut log| async { Some((log.next().await.transpose()?, log)) });
        Ok(Self { pieces: Box::pin(futures_util::StreamExt::fuse(pieces)), piece: io::Cursor::default() })
    }
}

impl Log {
    async fn next(&mut self) -> Result<Option<Vec<u8>>, Error> {
        while let Some(record) = self.consumer.next().await? {
            match crate::internal::event(&record)? {
                Event::Data { life, offset, log, origin, bytes, .. }
                    if [log, origin].contains(&&*self.name) =>
                {
                    let end = self.ends.entry(life).or_default();
                    let new = bytes.get(end.saturating_sub(offset) as usize..).unwrap_or_default();
                    (*end, self.is_known) = ((*end).max(offset + bytes.len() as u64), true);
                    if !new.is_empty() {
                        return Ok(Some(new.into()));
                    }
                }
                Event::Listing(lives) => {
                    self.is_known |= lives.iter().any(|life| life.origin == self.name);
                    self.ends.retain(|id, _| lives.iter().any(|life| life.id == *id));
                }
                Event::Loss { log, text } if log == self.name && self.skips_gaps => {
                    tracing::warn!("{}", text.escape_debug())
                }
                Event::Loss { log, text } if log == self.name => {
                    return Err(Error::new(
                        ErrorKind::Gap,
                        format!("{}; to go on, skip gaps (--skip-gaps)", text.escape_debug()),
                    ));
                }
                _ => {}
            }
        }
        let text = format!("no file {:?} was found in the stream; see `tailcast tail --list`", self.name);
        if std::mem::replace(&mut self.is_known, true) {
            Ok(None)
        } else {
            Err(Error::new(ErrorKind::InvalidInput, text))
        }
    }
}

impl AsyncRead for FileReader {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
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
