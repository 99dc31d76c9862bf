//! Reading records.

mod buffers;
mod checkpoint;
mod cursor;
mod lag;
mod merge;
mod open;
mod options;
mod reader;
mod reconnect;
mod record;
mod reporter;
mod stats;

pub use checkpoint::Checkpoint;
pub(crate) use open::{await_arrival, chosen_shards};
pub use options::{ConsumerOptions, Start, Via};
pub use record::{Batch, Record};
pub use stats::ReadStats;

use crate::{Client, Error, ErrorKind, source::Source};
use cursor::{Cursor, Found};
use futures_util::future::try_join_all;
use merge::Merge;
use reader::Reader;
use std::sync::Arc;
use tailcast_api::Access;

enum Streams {
    One(Box<Reader>),
    Many(Merge),
}

/// Reads each of its shards in order. Its streams take turns, and so do the shards of each.
pub struct Consumer {
    streams: Streams,
    resumed: Option<Arc<Checkpoint>>,
}

impl Consumer {
    pub(crate) async fn open(
        client: &Client,
        streams: &[&str],
        options: ConsumerOptions,
        may_block: bool,
    ) -> Result<Self, Error> {
        let mut names = streams.to_vec();
        names.sort_unstable();
        names.dedup();
        if names.is_empty() {
            return Err(Error::new(ErrorKind::InvalidInput, "no stream was chosen; name one or more"));
        }
        options.resume.iter().try_for_each(|checkpoint| checkpoint.check_names(&names))?;
        let opening = names.iter().map(|name| async {
            Reader::open(
                client,
                await_arrival(client, name).await?,
                options.clone(),
                may_block && names.len() == 1,
            )
            .await
        });
        let streams = match <[Reader; 1]>::try_from(try_join_all(opening).await?) {
            Ok([reader]) => Streams::One(reader.into()),
            Err(readers) => Streams::Many(Merge::new(readers)),
        };
        Ok(Self { streams, resumed: options.resume })
    }

    /// For a stream that has been looked up already.
    pub(crate) async fn of(
        client: &Client,
        access: &Arc<Access>,
        options: ConsumerOptions,
    ) -> Result<Self, Error> {
        let reader = Box::pin(Reader::open(client, access.clone(), options, false)).await?;
        Ok(Self { streams: Streams::One(reader.into()), resumed: None })
    }

    /// The next record, or `None` once a consumer that does not follow has reached its heads.
    /// Cancelling the call loses nothing.
    pub async fn next(&mut self) -> Result<Option<Record<'_>>, Error> {
        let found = self.find().await?;
        Ok(found.zip(self.reader()).map(|(found, reader)| reader.lend(found, 1).first(found.header)))
    }

    /// The next record as `next` finds it, and those after it that have been read already, up to `most` in all.
    /// It allocates nothing for a record. The whole batch counts as handed out.
    pub async fn next_batch(&mut self, most: usize) -> Result<Option<Batch<'_>>, Error> {
        let Some((first, reader)) = self.find().await?.zip(self.reader_mut()) else { return Ok(None) };
        // A damaged record ends the batch, and is the next call's error.
        let more = (1..most).take_while(|_| matches!(reader.advance(Some(first)), Ok(Some(_)))).count();
        Ok(Some(reader.lend(first, 1 + more)))
    }

    async fn find(&mut self) -> Result<Option<Found>, Error> {
        loop {
            if let Some(found) = self.reader_mut().map(|reader| reader.advance(None)).transpose()?.flatten() {
                return Ok(Some(found));
            }
            let has_more = match &mut self.streams {
                Streams::One(reader) => reader.step().await?,
                Streams::Many(merge) => merge.step().await?,
            };
            if !has_more {
                return Ok(None);
            }
        }
    }

    fn reader(&self) -> Option<&Reader> {
        match &self.streams {
            Streams::One(reader) => Some(reader),
            Streams::Many(merge) => merge.reader.as_deref(),
        }
    }

    fn reader_mut(&mut self) -> Option<&mut Reader> {
        match &mut self.streams {
            Streams::One(reader) => Some(reader),
            Streams::Many(merge) => merge.reader.as_deref_mut(),
        }
    }

    pub(crate) fn source(&self) -> &Source {
        match &self.streams {
            Streams::One(reader) | Streams::Many(Merge { reader: Some(reader), .. }) => &reader.source,
            Streams::Many(merge) => &merge.standings[merge.current].source,
        }
    }

    /// The path in use: never [`Via::Auto`]. Of several streams, this and the next two speak of the last that was read.
    pub fn via(&self) -> Via {
        self.source().via()
    }

    /// Why it uses that path and no better one, for people to read.
    pub fn why(&self) -> String {
        self.source().why()
    }

    /// The cluster that it reads from, which is not the client's own after a failover.
    pub fn cluster(&self) -> &str {
        self.source().access().cluster.as_str()
    }

    /// The place after the last record that was handed out. Save it once those records have been dealt with.
    pub fn checkpoint(&self) -> Checkpoint {
        let mut checkpoint = self.resumed.as_deref().cloned().unwrap_or_else(Checkpoint::empty);
        for standing in self.away() {
            checkpoint.set(&standing.source.access().stream, standing.places.iter().copied());
        }
        if let Some(reader) = self.reader() {
            checkpoint.set(&reader.source.access().stream, reader.cursors.iter().map(Cursor::place));
        }
        checkpoint
    }

    /// What each path has served so far.
    pub fn stats(&self) -> ReadStats {
        let stats =
            self.away().map(|standing| standing.stats).chain(self.reader().map(|reader| reader.stats));
        stats.fold(ReadStats::default(), ReadStats::plus)
    }

    fn away(&self) -> impl Iterator<Item = &merge::Standing> {
        let merge = if let Streams::Many(merge) = &self.streams { Some(merge) } else { None };
        merge.into_iter().flat_map(Merge::away)
    }
}
